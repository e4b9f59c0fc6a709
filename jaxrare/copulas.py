"""Copulas for ``Model(copula=...)``."""

from jaxrare.models.copulas import Clayton, Gumbel, Student

__all__ = ["Clayton", "Gumbel", "Student"]
