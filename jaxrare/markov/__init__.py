"""Markov processes and the questions about them."""
