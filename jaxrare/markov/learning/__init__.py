"""Learning the committor, the chance of reaching the target from each state."""
