"""Random first states: given as laws, or drawn from a key, and their rare values."""
