"""The law of the independent draws: the searches for its modes, and its fit."""
