"""What an answer comes with: curves, samples, modes, cut sets and its boundary."""
