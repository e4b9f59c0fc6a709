"""Fits randomisation laws and potentials, and freezes them before the final run."""

from jaxrare.means.best_truncation import Tuned, log_cost_variance, minimise
from jaxrare.means.profiles import exponential, pareto, uniform

__all__ = ["Tuned", "exponential", "log_cost_variance", "minimise", "pareto", "uniform"]
