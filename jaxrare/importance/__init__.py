"""Proposals, their fitting, design points, and the engine of independent draws."""
