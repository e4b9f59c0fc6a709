"""Chraibi, Dutfoy, Galtier and Garnier on optimal potential functions."""
