"""The one expression language: its tree, its grammar and the ways to evaluate it."""
