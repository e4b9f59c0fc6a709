"""Generated formulas and exact counts for the counting experiments."""

import itertools
from pathlib import Path

import click
import numpy as np

import jaxrare as rare

formula_argument = click.argument(
    "path", required=False, type=click.Path(exists=True, dir_okay=False, path_type=Path)
)


def random_formula(variables: int, clauses: int, seed: int = 0) -> rare.Formula:
    """A uniform random 3-SAT formula."""
    random = np.random.default_rng(seed)
    chosen = np.array([random.choice(variables, 3, replace=False) + 1 for _ in range(clauses)])
    return rare.Formula.from_clauses(chosen * random.choice([-1, 1], chosen.shape), variables)


def small_formula() -> rare.Formula:
    """The formula of the quick modes, which is small enough to enumerate."""
    return random_formula(12, 36)


def given_or_small(path: Path | None, quick: bool) -> rare.Formula:
    """The formula at the path; in quick mode it may be left out."""
    if path is None and not quick:
        raise click.UsageError("Give the path of a DIMACS file, or --quick.")
    return small_formula() if path is None else rare.read_dimacs(path)


def exact_tail(formula: rare.Formula) -> np.ndarray:
    """How many assignments satisfy at least 0, 1, ... clauses, by enumeration."""
    assignments = np.array(list(itertools.product([False, True], repeat=formula.num_variables)))
    scores = np.zeros(len(assignments), int)
    for clause in map(np.array, formula.clauses):
        scores += (assignments[:, abs(clause) - 1] == (clause > 0)).any(1)
    return np.bincount(scores, minlength=formula.num_clauses + 1)[::-1].cumsum()[::-1]
