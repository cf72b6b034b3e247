"""The back ends: each turns a `Model` into numbers, formulas or files."""
