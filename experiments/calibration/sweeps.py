"""Calibration of arrays of thresholds and of tails. Errors are those of the tail probability."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import click
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.calibration.events import Event, linear, outside
from experiments.reporting import Percent, print_table, quick_option

_tail = stats.norm.sf
_GRID = np.linspace(-12, 12, 24_001)


@dataclasses.dataclass(frozen=True)
class Table:
    """A model, thresholds that rise, and the exact chance of a score above any level."""

    model: rare.Model
    levels: np.ndarray
    tail: Callable[[Any], Any]
    is_continuous: bool = True


def _either(first: Any, second: Any) -> Any:
    return first + second - first * second


def _bent(levels: Any) -> Any:
    return np.trapezoid(stats.norm.pdf(_GRID) * _tail(levels[:, None] - 0.15 * _GRID**2), _GRID)


def _table(score: Any, inputs: Any, ends: Any, tail: Any, is_continuous: bool = True) -> Table:
    return Table(rare.Model(score, inputs), np.linspace(*ends, 20), tail, is_continuous)


TABLES = {
    "plane": _table(linear, 4, (1, 7), _tail),
    "plane, 100 inputs": _table(linear, 100, (1, 7), _tail),
    "from below the least score": _table(lambda u: u @ u, 4, (-3, 35), stats.chi2(4).sf),
    "down to 1e-89": _table(linear, 4, (-2, 20), _tail),
    "concave": _table(lambda u: u[0] + 0.15 * u[1] ** 2, 4, (1, 7), _bent),
    "heavy tail": _table(lambda u: jnp.exp(3 * u[0]), 4, (10, 1e7), stats.lognorm(3).sf),
    "max of 20": _table(jnp.max, 20, (2, 7), lambda t: -np.expm1(20 * stats.norm.logcdf(t))),
    "min of 4": _table(jnp.min, 4, (0, 3), lambda t: _tail(t) ** 4),
    "a steeper mode takes over": _table(
        lambda u: jnp.maximum(u[0], 8 * u[1] - 35),
        4,
        (1, 9),
        lambda t: _either(_tail(t), _tail((t + 35) / 8)),
    ),
    "a trapdoor to the top": _table(
        lambda u: jnp.where(u[1] > 5, 9.0, u[0]),
        4,
        (1, 7),
        lambda t: _either(_tail(t), _tail(5)),
        False,
    ),
    "a trapdoor to the middle": _table(
        lambda u: jnp.maximum(jnp.where(u[1] > 5, 5.2, -9), u[0]),
        4,
        (1, 7),
        lambda t: _either(_tail(t), _tail(5) * (t < 5.2)),
        False,
    ),
    "whole numbers": _table(
        lambda u: jnp.floor(linear(u)), 4, (-3.5, 6), lambda t: _tail(np.floor(t) + 1), False
    ),
    "failed parts among 20": _table(
        jnp.sum, stats.bernoulli(np.full(20, 1e-6)), (0, 4.75), stats.binom(20, 1e-6).sf, False
    ),
}


def row(table: Table, runs: int, of_tails: bool, **options: Any) -> dict[str, Any]:
    """Errors and coverage among the rows that are ``ok``, and the cost beside the rarest alone."""
    question, name = (rare.quantile, "tail") if of_tails else (rare.probability, "above")
    tails = table.tail(table.levels)
    kept = tails < (0.999 if of_tails else np.inf)
    tails, levels = tails[kept], table.levels[kept]
    asked, truths = (tails, levels) if of_tails else (levels, tails)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rare.UntrustedWarning)
        found = [question(seed, table.model, **{name: asked}, **options) for seed in range(runs)]
        alone = question(0, table.model, **{name: asked[-1]}, **options)
    ok = np.array([own.ok for own in found])
    ratios = np.array([table.tail(own.value) if of_tails else own.value for own in found]) / tails
    low, high = np.swapaxes([own.interval() for own in found], 0, 1)
    covered = ok & (low <= truths) & (truths <= high)
    errors = np.sqrt(np.where(ok, (ratios - 1) ** 2, 0).sum(0) / ok.sum(0).clip(1))
    calls = np.mean([own.evaluations for own in found])
    return {
        "ok": Percent(ok.mean()),
        "coverage": Percent(covered.sum() / max(ok.sum(), 1)),
        "least runs ok and covered": int(covered.sum(0).min()),
        "median error": Percent(np.median(errors[ok.any(0)]) if ok.any() else np.nan),
        "worst row's error": Percent(errors.max()),
        "evaluations": float(f"{calls:.2g}"),
        "over the rarest alone": round(calls / alone.evaluations, 1),
    }


def rows(names: list[str], runs: int, tails: bool, external: bool, **options: Any) -> Iterator[Any]:
    """A row of the printed table for each problem."""
    for name in names:
        table = TABLES[name]
        if external:
            table = dataclasses.replace(table, model=outside(Event(table.model, {}, 0)).model)
        if table.is_continuous or not tails:
            yield {"problem": name, **row(table, runs, tails, **options)}


@click.command(help=__doc__)
@click.option("--runs", default=20, show_default=True)
@click.option("--problem", "names", multiple=True, type=click.Choice(list(TABLES)))
@click.option("--tails", is_flag=True, help="Ask for the quantiles of the continuous scores.")
@click.option("--external", is_flag=True, help="Hide the score from JAX.")
@click.option("--method", type=click.Choice(["splitting", "importance", "surrogate"]))
@click.option("--max-evaluations", type=int)
@click.option("--relative-error", type=float)
@quick_option
def main(runs: int, names: tuple[str, ...], quick: bool, **options: Any) -> Any:
    if quick:
        return print_table(rows(["plane"], 2, False, False, method="splitting", walks=4096))
    return print_table(rows(list(names or TABLES), runs, **options))


if __name__ == "__main__":
    main()
