"""Expectations at a fixed time, by an interacting particle system."""
