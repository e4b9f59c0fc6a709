"""The warm CPU time of solved jump processes, beside listing their states and solving with SciPy.

The peer walks the states outwards with a dict, within a box that it is told, and calls ``spsolve``
or ``expm_multiply``. Both sides use the same functions for the rates.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import click
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import jaxrare as rare
from experiments.calibration.chains import first
from experiments.reporting import print_table, quick_option


@dataclasses.dataclass(frozen=True)
class Case:
    """A question about the first count of a process, in which each event adds a fixed change."""

    question: Callable[..., rare.Estimate]
    start: tuple[int, ...]
    changes: list[tuple[int, ...]]
    rates: Callable[..., list[Any]]
    box: int
    at_least: int
    horizon: float | None = None

    def process(self) -> rare.JumpProcess:
        """The process, with no box."""
        return rare.JumpProcess(
            lambda key: jnp.array(self.start),
            lambda x: jnp.array(self.rates(*x.astype(float)), float),
            lambda x, event: x + jnp.array(self.changes)[event],
        )

    def by_scipy(self) -> tuple[float, int]:
        """The answer, and the number of states."""
        stops = self.question is not rare.steady_state_probability
        states, numbers, entries = [self.start], {self.start: 0}, []
        for number, state in enumerate(states):
            if stops and state[0] >= self.at_least:
                continue
            for change, rate in zip(self.changes, self.rates(*state), strict=True):
                after = tuple(map(int.__add__, state, change))
                if rate > 0 and max(after) < self.box:
                    if after not in numbers:
                        numbers[after] = len(states)
                        states.append(after)
                    entries.append((number, numbers[after], rate))
        sources, ends, rates = zip(*entries, strict=True)
        moves = sparse.csr_array((rates, (sources, ends)), (len(states),) * 2, float)
        generator = moves - sparse.diags_array(moves.sum(1))
        inside = np.array(states)[:, 0] >= self.at_least
        if self.horizon:
            value = linalg.expm_multiply(self.horizon * generator, 1.0 * inside)[0]
        elif stops:
            value = linalg.spsolve(-generator[~inside][:, ~inside], np.ones((~inside).sum()))[0]
        else:
            law = np.append(
                1, linalg.spsolve(-generator[1:, 1:].T, generator[[0], 1:].toarray()[0])
            )
            value = law[inside].sum() / law.sum()
        return value, len(states)


def _schloegl(n: Any) -> list[Any]:
    return [0.015 * n * (n - 1) + 200, 1e-4 / 6 * n * (n - 1) * (n - 2) + 3.5 * n]


def _switch(size: int) -> Case:
    """Two proteins that repress each other."""

    def rates(a: Any, b: Any) -> list[Any]:
        return [size / (1 + (2.2 * b / size) ** 2), size / (1 + (2.2 * a / size) ** 2), a, b]

    changes = [(1, 0), (0, 1), (-1, 0), (0, -1)]
    box = int(size + 8 * size**0.5)
    return Case(rare.steady_state_probability, (size // 2,) * 2, changes, rates, box, size)


def _queues(second: Any, first: Any) -> list[Any]:
    return [1.0, 1.3 * (first > 0), 1.2 * (second > 0)]


def _isomers(b: Any, a: Any) -> list[Any]:
    return [0.12 * a, b]


_LINE, _ROW, _SWAP = [(1,), (-1,)], [(0, 1), (1, -1), (-1, 0)], [(1, -1), (-1, 1)]
CASES = {
    "Isomers: by a time": Case(rare.hitting_probability, (0, 100), _SWAP, _isomers, 101, 30, 10.0),
    "Schlögl: share": Case(rare.steady_state_probability, (82,), _LINE, _schloegl, 1000, 248),
    "Schlögl: mean time": Case(rare.mean_hitting_time, (82,), _LINE, _schloegl, 1000, 563),
    "Two queues: mean time": Case(rare.mean_hitting_time, (0, 0), _ROW, _queues, 200, 60),
    "Small switch: share": _switch(40),
    "Large switch: share": _switch(200),
}


def _seconds(work: Callable[[], Any], runs: int) -> tuple[Any, float]:
    """The result of a first call, and the median CPU seconds of some more."""
    result, clock = work(), [time.process_time()]
    for _ in range(runs):
        work()
        clock.append(time.process_time())
    return result, float(np.median(np.diff(clock)))


def row(name: str, runs: int) -> dict[str, Any]:
    """One case at default settings."""
    case = CASES[name]
    process, options = case.process(), {"horizon": case.horizon} if case.horizon else {}
    estimate, ours = _seconds(
        lambda: case.question(0, process, first, at_least=case.at_least, **options), runs
    )
    (value, states), theirs = _seconds(case.by_scipy, runs)
    return {
        "case": name,
        "states": states,
        "value / SciPy's": f"{estimate.value / value:.5f}",
        "seconds": float(f"{ours:.2g}"),
        "SciPy": float(f"{theirs:.2g}"),
        "ratio": float(f"{ours / theirs:.2g}"),
    }


@click.command(help=__doc__)
@click.option("--runs", default=5, show_default=True)
@quick_option
def main(runs: int, quick: bool) -> None:
    """Print every row."""
    print_table([row("Schlögl: share", 1)] if quick else (row(name, runs) for name in CASES))


if __name__ == "__main__":
    main()
