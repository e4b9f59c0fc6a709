"""Chains with several wells: finding them, and weighing each."""
