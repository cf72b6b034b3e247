"""The chain for other tools: as a matrix, as PRISM source, and as a diagram."""
