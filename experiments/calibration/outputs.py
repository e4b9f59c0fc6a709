"""Scores with several limit states or with their own randomness, beside the right answer.

Where there is no formula, that answer comes from a long plain run.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import click
import jax
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.reporting import Calibration, Percent, print_table, quick_option

NORMAL = stats.norm
_GRID, _PLAIN_BATCH = np.linspace(-12, 12, 48_001), 10**6


@dataclasses.dataclass(frozen=True)
class Problem:
    """A score of one sample, or outside JAX of many. With no ``truth``, it has ``plain`` draws."""

    score: Callable[[Any], Any]
    inputs: Any
    asked: dict[str, Any]
    truth: float | None = None
    outside: bool = True
    plain: int = 0

    @functools.cached_property
    def model(self) -> rare.Model:
        """As a user would state it."""
        score = rare.external(self.score, batched=True) if self.outside else self.score
        return rare.Model(score, self.inputs)

    def right(self) -> tuple[float, float]:
        """The probability and its own relative error."""
        if self.truth is not None:
            return self.truth, 0.0
        random, hits = np.random.default_rng(0), 0
        for _ in range(self.plain // _PLAIN_BATCH):
            sample = {
                name: random.integers(1, 2**31, _PLAIN_BATCH)
                if isinstance(law, rare.Seed)
                else law.rvs(_PLAIN_BATCH, random_state=random)
                for name, law in self.inputs.items()
            }
            passed = jax.tree.map(np.greater, self.score(sample), self.asked["above"])
            hits += np.any(jax.tree.leaves(passed), axis=0).sum()
        return hits / self.plain, hits**-0.5


def _expected(chances: np.ndarray) -> float:
    """The mean over a standard normal of values on the grid."""
    return float(np.trapezoid(NORMAL.pdf(_GRID) * chances, _GRID))


_CAPACITIES = np.array([5.0, 6.0, 5.5])
MEMBERS = {"capacity": NORMAL(_CAPACITIES), "load": NORMAL(0, 0.5)}
_BROKEN = NORMAL.cdf(_GRID / 2 - _CAPACITIES[:, None])
ANY_MEMBER = _expected(1 - (1 - _BROKEN).prod(0))
ALL_MEMBERS = _expected(_BROKEN.prod(0))
MEMBER_CHANCES = NORMAL.sf(_CAPACITIES / 1.25**0.5)


def members(x: Any, unit: float = 1.0) -> dict[str, Any]:
    """Three margins under one load, each in its own units."""
    left = x["capacity"] - x["load"][..., None]
    return {
        "stress": 3e7 * left[..., 0],
        "sag": 2e-3 * left[..., 1],
        "buckling": unit * left[..., 2],
    }


CANTILEVER = {
    "side": NORMAL(500, 100),
    "down": NORMAL(1000, 100),
    "strength": NORMAL(4e4, 2e3),
    "modulus": NORMAL(2.9e7, 1.45e6),
}


def cantilever(x: Any, width: float = 2.6, depth: float = 4.0) -> dict[str, Any]:
    """Wu, Shin, Sues and Cesare, "Safety-factor based approach for probability-based design
    optimization", in inches and pounds."""
    stress = 600 * (x["down"] / depth + x["side"] / width) / (width * depth)
    bend = np.hypot(x["down"] / depth**2, x["side"] / width**2) / (width * depth)
    return {"overstress": stress - x["strength"], "deflection": 4e6 * bend / x["modulus"]}


def outbreak(x: Any) -> np.ndarray:
    """The cases among 500 people, by the chain binomial of Reed and Frost, from 3 at first."""
    random, chance = np.random.default_rng(x["seed"]), x["R0"] / 500
    first = healthy = random.binomial(497, 1 - x["immune"])
    ill = np.full(len(first), 3)
    while ill.any():
        ill = random.binomial(healthy, 1 - (1 - chance.clip(max=1)) ** ill)
        healthy = healthy - ill
    return first - healthy


def _wavy(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the deviation in the example of Choe, Byon and Chen, "Importance sampling for
    reliability evaluation with stochastic simulation models"."""
    mean = 0.95 * x**2 * (1 + 0.5 * np.cos(5 * x) + 0.5 * np.cos(10 * x))
    return mean, 1 + 0.7 * abs(x) + 0.4 * np.cos(x) + 0.3 * np.cos(14 * x)


SEEDED = {"u": NORMAL(np.zeros(4)), "seed": rare.Seed()}


def _noisy(law: Any, above: float, **options: Any) -> Problem:
    def score(x: Any) -> np.ndarray:
        return x["u"].sum(1) / 2 + law.rvs(len(x["u"]), np.random.default_rng(x["seed"]))

    return Problem(score, SEEDED, {"above": above} | options, _expected(law.sf(above - _GRID)))


_SERIES, _FEW, _SOME = {"below": 0.0, "system": "series"}, 300, 10_000
_HUGE = functools.partial(members, unit=1e6)
PROBLEMS = {
    "three members": Problem(members, MEMBERS, _SERIES, ANY_MEMBER, False),
    "three members, one times 1e6": Problem(_HUGE, MEMBERS, _SERIES, ANY_MEMBER, False),
    "three members in parallel": Problem(
        members, MEMBERS, _SERIES | {"system": "parallel"}, ALL_MEMBERS, False
    ),
    "three members, 300 calls": Problem(
        members, MEMBERS, _SERIES | {"max_evaluations": _FEW}, ANY_MEMBER
    ),
    "three members, 300 calls, one times 1e6": Problem(
        _HUGE, MEMBERS, _SERIES | {"max_evaluations": _FEW}, ANY_MEMBER
    ),
    "cantilever, 300 calls": Problem(
        cantilever,
        CANTILEVER,
        {
            "above": {"overstress": 0, "deflection": 2.0},
            "system": "series",
            "max_evaluations": _FEW,
        },
        plain=4 * 10**8,
    ),
    "noise as large as the inputs', to 3%": Problem(
        lambda x: x["u"].sum() / 2 + jax.random.normal(x["seed"]),
        SEEDED,
        {"above": 6.0, "relative_error": 0.03},
        NORMAL.sf(6 / 2**0.5),
        False,
    ),
    "half that noise, 10,000 calls": _noisy(NORMAL(0, 0.5), 4.5, max_evaluations=_SOME),
    "outbreak, 10,000 calls": Problem(
        outbreak,
        {"R0": stats.lognorm(0.2, scale=1.2), "immune": stats.beta(20, 30), "seed": rare.Seed()},
        {"above": 250, "max_evaluations": _SOME},
        plain=3 * 10**7,
    ),
    "wavy, 10,000 calls": Problem(
        lambda x: np.random.default_rng(x["seed"]).normal(*_wavy(x["x"])),
        {"x": NORMAL(), "seed": rare.Seed()},
        {"above": 24.6, "max_evaluations": _SOME},
        _expected(NORMAL.sf(24.6, *_wavy(_GRID))),
    ),
    "Student's noise, 10,000 calls": _noisy(stats.t(5, scale=0.2), 4.5, max_evaluations=_SOME),
}


def row(problem: Problem, runs: int) -> dict[str, Any]:
    """Errors among the runs that are ``ok``. Coverage allows for the error of a plain run."""
    truth, doubt = problem.right()

    def ask(seed: int) -> rare.Estimate:
        return rare.probability(seed, problem.model, **problem.asked)

    found = Calibration.of(ask, truth, runs)
    ok = np.array([estimate.ok for estimate in found.estimates])
    low, high = np.transpose([estimate.interval() for estimate in found.estimates])
    values = found.ratios * truth
    reach = np.hypot(np.where(truth > values, high - values, values - low), 1.96 * doubt * truth)
    return {
        "truth": truth,
        "its error": Percent(doubt or np.nan),
        "ok": int(ok.sum()),
        "and covered": int(np.sum(ok & (abs(values - truth) <= reach))),
        "real error": Percent(np.mean((found.ratios[ok] - 1) ** 2) ** 0.5 if ok.any() else np.nan),
        "reported error": Percent(np.median([own.relative_error for own in found.estimates])),
        "evaluations": float(f"{np.mean([own.evaluations for own in found.estimates]):.2g}"),
    }


def rows(names: list[str], runs: int) -> Iterator[dict[str, Any]]:
    """A row of the printed table for each problem."""
    return ({"problem": name, **row(PROBLEMS[name], runs)} for name in names)


@click.command(help=__doc__)
@click.option("--runs", default=20, show_default=True)
@click.option("--problem", "names", multiple=True, type=click.Choice(list(PROBLEMS)))
@quick_option
def main(runs: int, names: tuple[str, ...], quick: bool) -> Any:
    if quick:
        return print_table(rows(["half that noise, 10,000 calls"], 4))
    return print_table(rows(list(names or PROBLEMS), runs))


if __name__ == "__main__":
    main()
