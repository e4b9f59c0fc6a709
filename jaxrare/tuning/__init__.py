"""Fits randomisation laws and potentials, and freezes them before the final run."""

from jaxrare.tuning.profiles import exponential, pareto, uniform
from jaxrare.tuning.truncations import Tuned, log_cost_variance, minimise

__all__ = ["Tuned", "exponential", "log_cost_variance", "minimise", "pareto", "uniform"]
