"""Answers by linear algebra, for a jump process whose relevant states are few."""
