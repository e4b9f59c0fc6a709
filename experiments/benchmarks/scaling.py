"""Time and peak memory for ten times the walks and ten times the inputs.

Each case runs in a fresh process, since the peak memory of a process never falls.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import click
import jax
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.reporting import Percent, print_table, quick_option
from jaxrare.runtime.controls import Limits
from jaxrare.walks import splitting
from jaxrare.walks.goals.tail import Tail

CASES = [(10**4, 20), (10**5, 20), (10**6, 20), (10**4, 200), (10**4, 2000)]
THRESHOLD = 6.0


def measure(walks: int, inputs: int) -> dict[str, Any]:
    """One row: ``P[sum(u) / sqrt(inputs) > 6]``, once to compile and once against the clock."""
    model = rare.Model(lambda u: u.sum() / inputs**0.5, inputs)
    rare.probability(0, model, above=0.0, walks=walks, method="splitting")
    began = time.perf_counter()
    estimate = rare.probability(1, model, above=THRESHOLD, walks=walks, method="splitting")
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    state, progress, report = _sizes(model, walks)
    return {
        "walks": walks,
        "inputs": inputs,
        "seconds": float(f"{seconds:.3g}"),
        "ns per input scored": round(1e9 * seconds / (estimate.evaluations * inputs), 1),
        "peak MB": round(peak / 1e6 * (1 if sys.platform == "darwin" else 1024)),
        "state bytes per walk": round(state / walks),
        "progress bytes": progress,
        "report kB": round(report / 1e3),
        "value / truth": round(estimate.value / stats.norm.sf(THRESHOLD), 3),
        "error": Percent(estimate.relative_error),
    }


def _sizes(model: rare.Model, walks: int) -> list[int]:
    """The bytes that a device keeps, sends after each chunk, and sends at the end."""
    level = np.float32(THRESHOLD)
    engine = splitting.population(model, Tail(level, level), Limits(), {"walks": walks})
    state = jax.eval_shape(engine.init, jax.random.key(0))
    trees = state, jax.eval_shape(engine.progress, state), jax.eval_shape(engine.report, state)
    return [sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree)) for tree in trees]


@click.command()
@click.option("--case", "cases", type=(int, int), multiple=True, help="Walks and inputs.")
@quick_option
def main(cases: list[tuple[int, int]], quick: bool) -> Any:
    """Print how time and memory grow."""
    cases = cases or ([(10**4, 2)] if quick else CASES)
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        return print_table(pool.submit(measure, *case).result() for case in cases)


if __name__ == "__main__":
    main()
