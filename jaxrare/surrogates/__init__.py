"""Probabilities and quantiles from a few hundred calls."""
