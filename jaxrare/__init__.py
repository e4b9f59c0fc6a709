"""Rare-event probabilities, quantiles, counts, means and paths on JAX."""

import importlib as _importlib

from jaxrare import copulas, potentials, samplers, theory, tuning
from jaxrare.counting.cnf import Formula
from jaxrare.counting.count import count
from jaxrare.counting.dimacs import read_dimacs
from jaxrare.markov.chain import Chain
from jaxrare.markov.hitting.question import hitting_probability
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.mean_time.question import mean_hitting_time
from jaxrare.markov.particles.question import path_expectation
from jaxrare.markov.path_maximum import PathMaximum
from jaxrare.markov.sbml.network import read_sbml
from jaxrare.markov.sde import SDE
from jaxrare.markov.steady_state.question import steady_state_probability
from jaxrare.models.external import external
from jaxrare.models.model import Model
from jaxrare.models.numpyro_models import from_numpyro
from jaxrare.models.seeds import Seed
from jaxrare.questions.evidence import evidence
from jaxrare.questions.increasing_walks import increasing_walks
from jaxrare.questions.mean import mean
from jaxrare.questions.probability import probability
from jaxrare.questions.quantile import quantile
from jaxrare.questions.tune import tune
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import NanScoreError, Status, StorageError, UntrustedWarning
from jaxrare.walks.truncation import Truncation

__all__ = [
    "SDE",
    "Chain",
    "Estimate",
    "Formula",
    "JumpProcess",
    "Model",
    "NanScoreError",
    "PathMaximum",
    "Seed",
    "Status",
    "StorageError",
    "Truncation",
    "UntrustedWarning",
    "copulas",
    "count",
    "evidence",
    "external",
    "from_numpyro",
    "hitting_probability",
    "increasing_walks",
    "mean",
    "mean_hitting_time",
    "path_expectation",
    "potentials",
    "probability",
    "quantile",
    "read_dimacs",
    "read_sbml",
    "samplers",
    "steady_state_probability",
    "theory",
    "tune",
    "tuning",
]


def __getattr__(name: str) -> object:
    # matplotlib is optional and slow to import, so the plots load on first use.
    if name == "plot":
        return _importlib.import_module("jaxrare.plot")
    raise AttributeError(f"module 'jaxrare' has no attribute {name!r}")
