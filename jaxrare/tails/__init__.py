"""``probability``, ``quantile`` and ``increasing_walks``."""
