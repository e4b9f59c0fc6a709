"""Reaching one set before another."""
