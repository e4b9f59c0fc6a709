"""jaxrare on users' models, beside the best method of the peer that each user would pick.

Every method runs in a new process, so its first answer includes compiling. The peer with the least
error² x calls is shown, and jaxrare then gets as many calls as that one made. Each method's own
figures go to standard error.
"""

import dataclasses
import math
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any

import click
import numpy as np

from experiments.benchmarks.user_cases import CASES, Failure, Posterior, Reactions
from experiments.reporting import Percent, cell, print_table

_PEERS = {
    Failure: ("FORM", "subset", "cross-entropy"),
    Posterior: ("BlackJAX", "dynesty", "nautilus"),
    Reactions: ("SciPy",),
}
_CALLS, _MOST_RUNS = 100_000, 20
# Some of OpenTURNS' methods never end on a yes/no score.
_MOST_SECONDS = {Failure: 30, Posterior: 900, Reactions: 60}

# A run takes a seed, and returns its error, its calls, and whether it warned.
Run = Callable[[int], tuple[float, float, bool]]


@dataclasses.dataclass(frozen=True)
class Figures:
    """Repeated runs of one method. The error of an evidence is that of its log."""

    method: str
    runs: int
    error: float
    calls: float
    warned: int
    first: float
    warm: float

    @property
    def gave_up(self) -> bool:
        """A peer that returns 0 at once has not saved its calls."""
        return self.method != "jaxrare" and self.error >= 0.9

    @property
    def by_calls(self) -> float:
        """Error² x calls."""
        return math.inf if self.gave_up else self.error**2 * self.calls

    @property
    def by_seconds(self) -> float:
        """Error² x warm seconds."""
        return math.inf if self.gave_up else self.error**2 * self.warm


def _ours(case: Any, calls: int | None) -> Run:
    questions, options = [], {"max_evaluations": calls} if calls else {}
    log_truth = case.log_evidence if isinstance(case, Posterior) else math.log(case.truth)

    def run(seed: int) -> tuple[float, float, bool]:
        # Making the model is part of the first answer.
        questions[:] = questions or [case.question()]
        estimate = questions[0](seed, **options)
        gap = estimate.log_value - log_truth
        error = gap if isinstance(case, Posterior) else math.expm1(gap)
        return error, estimate.evaluations, not estimate.ok

    return run


def _theirs(case: Any, method: str) -> Run:
    if isinstance(case, Reactions):
        return lambda seed: (0.0, case.case.by_scipy()[1], False)
    if isinstance(case, Failure):
        from experiments.benchmarks import openturns_peer

        ask = openturns_peer.prepare(case, method, _CALLS)
    else:
        from experiments.benchmarks.evidence_peers import METHODS

    def run(seed: int) -> tuple[float, float, bool]:
        if isinstance(case, Failure):
            value, calls = ask(seed)
            return np.nan_to_num(value) / case.truth - 1, calls, False
        log_value, calls = METHODS[method](case, seed)
        return log_value - case.log_evidence, calls, False

    return run


def _serve(pipe: Connection, name: str, method: str, calls: int | None) -> None:
    warnings.simplefilter("ignore")
    case = CASES[name]()
    run = _ours(case, calls) if method == "jaxrare" else _theirs(case, method)
    pipe.send("ready")
    for seed in range(_MOST_RUNS):
        began = time.perf_counter()
        pipe.send((*run(seed), time.perf_counter() - began))


def _timed(name: str, method: str, seconds: float, limit: float, calls: Any = None) -> Figures:
    """Up to 20 runs. None is begun after ``seconds``, and none may last over ``limit``."""
    ours, theirs = (context := multiprocessing.get_context("spawn")).Pipe()
    process, rows = context.Process(target=_serve, args=(theirs, name, method, calls)), []
    process.start()
    theirs.close()
    try:
        ours.recv()
        while len(rows) < _MOST_RUNS and sum(r[-1] for r in rows) < seconds and ours.poll(limit):
            rows.append(ours.recv())
    finally:
        process.kill()
        process.join()
    errors, made, warned, times = np.transpose(rows or [(1.0, math.nan, 0, math.nan)])
    error, warm = np.sqrt(np.mean(errors**2)), np.median(times[-max(len(times) - 1, 1) :])
    timing = Figures(method, len(rows), error, made.mean(), int(warned.sum()), times[0], warm)
    click.echo(f"{name}: {', '.join(f'{k} {cell(v)}' for k, v in vars(timing).items())}", err=True)
    return timing


def rows(name: str, seconds: float) -> Iterator[dict[str, Any]]:
    """jaxrare at the peer's calls and, for an evidence, at its defaults too."""
    kind = type(CASES[name]())
    limit = _MOST_SECONDS[kind]
    peers = [
        _timed(name, method, seconds * (10 if method == "nautilus" else 1), limit)
        for method in _PEERS[kind]
    ]
    peer = min(peers, key=lambda one: (np.nan_to_num(one.by_calls, nan=math.inf), one.error))
    budgets = [int(_CALLS if peer.gave_up else peer.calls)] * (kind is not Reactions)
    for calls in budgets + [None] * (kind is not Failure):
        ours = _timed(name, "jaxrare", math.inf, 900, calls)
        sampled = math.nan if kind is Reactions else 1
        yield {
            "model": name + ", defaults" * (kind is Posterior and not calls),
            "calls": _rounded(ours.calls * sampled),
            "error": Percent(ours.error),
            "warned": ours.warned,
            "warm seconds": _rounded(ours.warm),
            "first answer": _rounded(ours.first),
            "peer": peer.method,
            "its runs": peer.runs,
            "its calls": _rounded(peer.calls * sampled),
            "its error": Percent(peer.error),
            "its seconds": _rounded(peer.warm),
            "ratio in calls": _rounded(peer.by_calls / ours.by_calls * sampled),
            "ratio in seconds": _rounded(
                min(one.by_seconds for one in peers) / ours.by_seconds * sampled
            ),
        }


def _rounded(figure: float) -> float:
    return float(f"{figure:.2g}")


@click.command(help=__doc__)
@click.option("--model", "names", multiple=True, type=click.Choice(list(CASES)))
@click.option("--seconds", default=10.0, show_default=True, help="For each method of a peer.")
def main(names: tuple[str, ...], seconds: float) -> None:
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    print_table(row for name in names or CASES for row in rows(name, seconds))


if __name__ == "__main__":
    main()
