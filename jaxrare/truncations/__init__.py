"""The randomised mean: its choices, and the truncation that makes it cheapest."""
