"""Fits randomisation laws and potentials on pilots, and freezes them before the final run."""
