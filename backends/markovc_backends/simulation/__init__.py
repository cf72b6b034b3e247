"""Discrete-event simulation of a model, with confidence intervals."""
