"""Outside scores on a small budget: jaxrare, or one of OpenTURNS' methods for the same calls."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any

import click
import jax
import numpy as np

import jaxrare as rare
from experiments.calibration.events import Event
from experiments.calibration.simulators import GROUPS, SIMULATORS
from experiments.reporting import Calibration, Percent, print_table
from jaxrare.models.widening import widened

_BLOCK = 32


def _margins(event: Event) -> Callable[[np.ndarray], np.ndarray]:
    """A function of rows of standard normals that is negative on failure."""
    ((side, limit),) = event.limit.items()
    sign, limit = (1 if side == "below" else -1), limit - 0.5 * (side == "at_least")
    with jax.enable_x64():
        score = jax.jit(lambda model, u: model.evaluate(u, np.ones(len(u), bool))[0])
        score = functools.partial(score, widened(event.model))

    def margins(rows: np.ndarray) -> np.ndarray:
        blocks = np.resize(rows, (-(-len(rows) // _BLOCK), _BLOCK, rows.shape[1]))
        with jax.enable_x64():
            scores = np.array([score(block) for block in blocks]).ravel()
        return sign * (scores[: len(rows)] - limit)

    return margins


def outside(event: Event) -> rare.Model:
    """The event's score as a black box, which fails below zero."""
    return rare.Model(rare.external(_margins(event), batched=True), event.model.dimension)


def _error(ratios: np.ndarray) -> Percent:
    return Percent(np.sqrt(np.mean((ratios - 1) ** 2)))


def row(name: str, runs: int, calls: int) -> dict[str, Any]:
    """The errors, coverage and cost of jaxrare. The first run, which compiles, is not timed."""
    event, seconds = SIMULATORS[name], []
    model = outside(event)

    def ask(seed: int) -> rare.Estimate:
        began = time.process_time()
        estimate = rare.probability(seed, model, below=0, max_evaluations=calls)
        seconds.append(time.process_time() - began)
        return estimate

    study = Calibration.of(ask, event.truth, runs)
    return {
        "real error": _error(study.ratios),
        "reported error": Percent(np.median([e.relative_error for e in study.estimates])),
        "ok": sum(estimate.ok for estimate in study.estimates),
        "ok and missed": study.cost()["ok and missed"],
        "most calls": max(estimate.evaluations for estimate in study.estimates),
        "CPU seconds": np.median(seconds[1:] or seconds),
    }


def peer_row(peer: str, name: str, runs: int, calls: int) -> dict[str, Any]:
    """The error of one of OpenTURNS' methods. A run in which it raises is left out."""
    from experiments.benchmarks.few_calls_peers import PEERS

    event, began, values = SIMULATORS[name], time.process_time(), []
    ask = functools.partial(PEERS[peer], _margins(event), event.model.dimension, calls)
    for seed in range(runs):
        with contextlib.suppress(TypeError, RuntimeError):
            values.append(ask(seed))
    return {
        "real error": _error(np.array(values) / event.truth),
        "raised": runs - len(values),
        "CPU seconds": (time.process_time() - began) / runs,
    }


@click.command(help=__doc__)
@click.option("--runs", default=40, show_default=True)
@click.option("--calls", "budgets", default=[200], multiple=True, show_default=True)
@click.option("--group", "groups", multiple=True, type=click.Choice(list(GROUPS)))
@click.option("--problem", "names", multiple=True, type=click.Choice(list(SIMULATORS)))
@click.option("--peer", type=click.Choice(["FORM", "kriging"]), help="Run this in jaxrare's place.")
def main(runs: int, budgets: Any, groups: Any, names: Any, peer: str | None) -> Any:
    names = [*names, *(name for group in groups for name in GROUPS[group])] or SIMULATORS
    measure = functools.partial(peer_row, peer) if peer else row
    return print_table(
        {"problem": name, "calls": calls, **measure(name, runs, calls)}
        for name in names
        for calls in budgets
    )


if __name__ == "__main__":
    main()
