"""Derivatives of the answers about a ``Model``."""
