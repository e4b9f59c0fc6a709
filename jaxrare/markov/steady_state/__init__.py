"""Stationary probabilities, by recurrent multilevel splitting."""
