"""Fits randomisation laws and potentials, and freezes them before the final run."""

from jaxrare.truncations.best_truncation import Tuned, log_cost_variance, minimise
from jaxrare.truncations.profiles import exponential, pareto, uniform

__all__ = ["Tuned", "exponential", "log_cost_variance", "minimise", "pareto", "uniform"]
