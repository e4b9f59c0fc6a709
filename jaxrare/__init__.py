"""Rare-event probabilities, quantiles, counts, means and paths on JAX."""

import importlib as _importlib

from jaxrare import potentials, samplers, theory, tuning
from jaxrare.estimate import Estimate
from jaxrare.estimators.truncation import Truncation
from jaxrare.models.chain import Chain
from jaxrare.models.cnf import Formula
from jaxrare.models.dimacs import read_dimacs
from jaxrare.models.external import external
from jaxrare.models.model import Model
from jaxrare.models.path_maximum import PathMaximum
from jaxrare.models.sde import SDE
from jaxrare.questions.count import count
from jaxrare.questions.evidence import evidence
from jaxrare.questions.hitting import hitting_probability
from jaxrare.questions.increasing_walks import increasing_walks
from jaxrare.questions.mean import mean
from jaxrare.questions.path_expectation import path_expectation
from jaxrare.questions.probability import probability
from jaxrare.questions.quantile import quantile
from jaxrare.questions.steady_state import steady_state_probability
from jaxrare.questions.tune import tune
from jaxrare.status import NanScoreError, Status, StorageError, UntrustedWarning

__all__ = [
    "SDE",
    "Chain",
    "Estimate",
    "Formula",
    "Model",
    "NanScoreError",
    "PathMaximum",
    "Status",
    "StorageError",
    "Truncation",
    "UntrustedWarning",
    "count",
    "evidence",
    "external",
    "hitting_probability",
    "increasing_walks",
    "mean",
    "path_expectation",
    "potentials",
    "probability",
    "quantile",
    "read_dimacs",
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
