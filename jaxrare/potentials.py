"""Potentials for ``path_expectation``: functions ``log_potential(k, previous, current)``."""

from jaxrare.markov.particles.potentials import *  # noqa: F403
from jaxrare.markov.particles.potentials import __all__ as __all__
