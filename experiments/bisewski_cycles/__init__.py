"""Bisewski, Crommelin and Mandjes on steady states by recurrency cycles."""
