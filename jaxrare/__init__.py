"""Rare-event probabilities, quantiles, counts, means and paths on JAX."""

from jaxrare.estimate import Estimate
from jaxrare.status import NanScoreError, Status, StorageError, UntrustedWarning

__all__ = ["Estimate", "NanScoreError", "Status", "StorageError", "UntrustedWarning"]
