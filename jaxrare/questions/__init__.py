"""The public questions about a score, each in its own file."""
