"""Formulas: closed forms from a proven weight, rational functions by elimination, their print."""
