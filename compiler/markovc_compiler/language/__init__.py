"""YAML with positions, checked against the schema of its kind."""
