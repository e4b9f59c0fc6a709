"""Fixed-shape array operations that every layer builds on."""
