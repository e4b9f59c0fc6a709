"""Default ``probability`` beside whichever method of OpenTURNS is best on each event."""

import multiprocessing
from collections.abc import Iterator
from typing import Any

import click
import numpy as np

from experiments.benchmarks import openturns_peer
from experiments.benchmarks.timing import Timing
from experiments.reporting import Percent, print_table

TRIAL_RUNS, MOST_SECONDS = 10, 5


def _terms(pattern: str, inputs: int, joint: str) -> str:
    return joint.join(pattern.format(f"x{i}") for i in range(inputs))


def _sum(inputs: int) -> str:
    return f"(({_terms('{}', inputs, ' + ')}) / sqrt({inputs}))"


FORMULAS = {
    "s > 6": _sum(20),
    "s > 6, 100 inputs": _sum(100),
    "convex": f"{_sum(10)} - 1.25 * (x0 - x1)^2",
    "concave": f"{_sum(10)} + 0.075 * (x0 - x1)^2",
    "two sides": f"abs({_sum(20)} + 0.1) - 0.1",
    "wavy": "x0 + 0.8 * sin(3 * x1)",
    "four-branch": "min(3 + 0.1*(x0 - x1)^2 - abs(x0 + x1)/sqrt(2), 7/sqrt(2) - abs(x0 - x1))",
    "min of 8 > 1.5": f"min({_terms('{}', 8, ', ')})",
    "max of 20 > 6": f"max({_terms('{}', 20, ', ')})",
    "squared norm of 30 > 100": _terms("{}^2", 30, " + "),
    "floor(s) > 4.5": f"floor({_sum(20)})",
    "max(s, 2) > 5": f"max({_sum(20)}, 2)",
}


def peer_timing(name: str, event: Any, method: str, runs: int) -> Timing | None:
    """Repeated runs in another process, or ``None`` if one of them does not end."""
    ours, theirs = (context := multiprocessing.get_context("spawn")).Pipe()
    arguments = theirs, method, FORMULAS[name], event.model.dimension, event.limit
    process = context.Process(target=openturns_peer.serve, args=arguments)
    process.start()
    try:
        ours.recv()
        rows = []
        for seed in range(runs + 1):
            ours.send(seed)
            if not ours.poll(MOST_SECONDS):
                return None
            rows.append(ours.recv())
    finally:
        process.kill()
        process.join()
    values, calls, seconds = np.transpose(rows[1:])
    return Timing(np.nan_to_num(values) / event.truth - 1, calls, seconds)


def _is_right(timing: Timing) -> bool:
    """A method that loses a mode can have a small spread, and must not win by it."""
    errors = timing.errors
    return abs(errors.mean()) < 0.05 + 3 * errors.std(ddof=1) / len(errors) ** 0.5 < 0.6


def best_peers(name: str, event: Any, runs: int) -> dict[str, Timing]:
    """The methods that a short trial finds best, by calls and by seconds, run in full."""
    trials = {m: peer_timing(name, event, m, TRIAL_RUNS) for m in openturns_peer.METHODS}
    ended = {method: trial for method, trial in trials.items() if trial is not None}
    right = {method: trial for method, trial in ended.items() if _is_right(trial)} or ended
    best = {
        min(right, key=lambda method, m=measure: getattr(right[method], m))
        for measure in ("error_evaluations", "error_seconds")
    }
    return {method: peer_timing(name, event, method, runs) or right[method] for method in best}


def rows(names: list[str], runs: int) -> Iterator[dict[str, Any]]:
    """Both tools on each event, and then the geometric means."""
    # Each of the peer's processes imports this file, and has no use for JAX.
    from experiments.calibration.events import EVENTS

    figures = []
    for name in names:
        event, held = EVENTS[name], {}

        def run(seed: int, event: Any = event, held: Any = held) -> tuple[float, float]:
            estimate = event.estimate(seed)
            low, high = estimate.interval()
            held[seed] = estimate.ok, estimate.ok and low <= event.truth <= high
            return estimate.value / event.truth - 1, estimate.evaluations

        ours, peers = Timing.of(run, runs), best_peers(name, event, runs)
        method = min(peers, key=lambda method: peers[method].error_evaluations)
        fastest = min(peers.values(), key=lambda timing: timing.error_seconds)
        ok, covered = np.sum([held[seed] for seed in range(runs)], axis=0)
        costs = ours.error_evaluations, peers[method].error_evaluations
        figures.append([*costs, costs[1] / costs[0], fastest.error_seconds / ours.error_seconds])
        yield {
            "event": name,
            "error": Percent(np.sqrt(np.mean(ours.errors**2))),
            "bias, in s.e.": round(ours.errors.mean() / ours.errors.std(ddof=1) * runs**0.5, 1),
            "ok": ok,
            "of those, covered": covered,
            "seconds": float(f"{ours.seconds.mean():.2g}"),
            "peer's method": method,
            **_costs(figures[-1][:3], fastest.times_ours(ours)),
        }
    means = np.exp(np.log(figures).mean(0))
    blanks = ["error", "bias, in s.e.", "ok", "of those, covered", "seconds", "peer's method"]
    yield {"event": "Geometric mean", **dict.fromkeys(blanks, ""), **_costs(means[:3], means[3])}


def _costs(by_calls: Any, by_seconds: Any) -> dict[str, Any]:
    names = "error² x evaluations", "the peer's", "ratio in calls"
    rounded = (float(f"{figure:.2g}") for figure in by_calls)
    return dict(zip(names, rounded, strict=True)) | {"ratio in seconds": by_seconds}


@click.command(help=__doc__)
@click.option("--runs", default=100, show_default=True)
@click.option("--event", "names", multiple=True, type=click.Choice(list(FORMULAS)))
def main(runs: int, names: tuple[str, ...]) -> None:
    print_table(rows(list(names or FORMULAS), runs))


if __name__ == "__main__":
    main()
