"""Closed-form laws and variances of the estimators, for exact draws."""

from jaxrare.walks.closed_forms import *  # noqa: F403
from jaxrare.walks.closed_forms import __all__ as __all__
