"""Timings beside other tools. They are never tests."""
