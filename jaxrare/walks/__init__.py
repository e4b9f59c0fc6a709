"""The moving population, its rules for ties, its samplers and its closed forms."""
