"""Pure ``init`` and ``step`` functions on fixed-shape pytrees."""
