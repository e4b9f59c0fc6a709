"""The mean time to reach a set."""
