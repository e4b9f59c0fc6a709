"""Ways to draw a state given that its score is at least a level."""
