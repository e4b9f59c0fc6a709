"""Importance sampling of a jump process, whose jumps are tilted towards what is counted."""
