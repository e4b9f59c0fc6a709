"""Repeated runs at default settings, beside exact answers."""
