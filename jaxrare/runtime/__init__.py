"""Runs any engine in compiled chunks, with devices, budgets, progress and checkpoints."""
