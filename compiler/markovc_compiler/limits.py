"""The limits on a spec. Each lies above real use; past it comes a refusal, not a hang."""

MAX_BYTES = 10_000_000
MAX_NESTING = 100
"""Of YAML collections, and of the operators in an expression."""
MAX_NODES = 1_000_000
"""Once aliases, families, sums and definitions are written out."""
MAX_BITS = 100_000
"""Of the numerator or denominator of an exact number: about 30,000 digits."""
MAX_WHOLE = 2**53
"""Of a state variable, so that a float holds it exactly."""
