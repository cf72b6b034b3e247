"""The back end that solves the explicit chain. `solver.SparseSolver` is its entry point."""

METHODS = ("birth-death", "gth", "dissection", "multilevel")
"""The methods for the stationary distribution, in the order in which `auto` considers them."""
