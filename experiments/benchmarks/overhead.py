"""What compiling costs in time and memory, beside another checkout of the package.

Each run is a fresh process, the checkouts take turns, and the figures are medians.
"""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import click
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare


def _rod(size: float) -> rare.Model:
    inputs = {"strength": stats.lognorm(0.1, scale=300), "load": stats.gumbel_r(500, 80)}
    return rare.Model(lambda x: 8 * size * x["strength"] - x["load"], inputs)


def _plane(size: float) -> rare.Model:
    return rare.Model(lambda u: 6 * size - u.sum() / 20**0.5, 20)


def _waits(name: str) -> dict[str, float]:
    make = {"rod": _rod, "plane": _plane}[name]

    def seconds(size: float, model: rare.Model | None = None, seed: int = 0) -> tuple[float, float]:
        cpu, wall = time.process_time(), time.perf_counter()
        rare.probability(seed, model or make(size), below=0.0)
        return time.process_time() - cpu, time.perf_counter() - wall

    first, edited = seconds(1), [seconds(size)[1] for size in (1.01, 1.02, 1.03)]
    model = make(1)
    warm = [seconds(1, model, seed)[1] for seed in range(16)]
    return {
        "first call, CPU s": first[0],
        "first call, s": first[1],
        "an edited score, s": float(np.median(edited)),
        "a warm run, s": float(np.median(warm)),
    }


def _memory(models: int) -> dict[str, float]:
    """The growth of the peak resident size, from the end of the first model's question."""

    def megabytes_after(size: float) -> float:
        rare.probability(0, _rod(size), below=0.0)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak / (2**20 if sys.platform == "darwin" else 2**10)

    sizes = [megabytes_after(1 + number / 1000) for number in range(models + 1)]
    return {f"{models} more models, MB": sizes[-1] - sizes[0]}


def _in_process(checkout: Path, case: str, models: int) -> dict[str, float]:
    command = [sys.executable, "-P", "-W", "ignore", __file__, "--child", f"--case={case}"]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    return json.loads(subprocess.check_output([*command, f"--models={models}"], env=environment))


_CASES = "rod", "plane", "memory"


@click.command(help=__doc__)
@click.option("--beside", type=click.Path(exists=True, path_type=Path), help="Another checkout.")
@click.option("--case", "cases", multiple=True, type=click.Choice(_CASES), default=_CASES)
@click.option("--runs", default=3, show_default=True, help="For the times. Memory takes one.")
@click.option("--models", default=50, show_default=True)
@click.option("--child", is_flag=True, hidden=True)
def main(beside: Path | None, cases: tuple[str, ...], runs: int, models: int, child: bool) -> None:
    if child:
        jnp.zeros(1).block_until_ready()
        click.echo(json.dumps(_memory(models) if cases == ("memory",) else _waits(*cases)))
        return
    from experiments.reporting import print_table

    checkouts = [Path(__file__).parents[2], *([beside.resolve()] if beside else [])]

    def rows(case: str) -> Any:
        turns = range(1 if case == "memory" else runs)
        found = [[_in_process(checkout, case, models) for checkout in checkouts] for _ in turns]
        for name in found[0][0]:
            ours, *others = np.median([[one[name] for one in turn] for turn in found], axis=0)
            other = {"the other": others[0], "ratio": ours / others[0]} if others else {}
            yield {"case": case, "measure": name, "here": ours, **other}

    print_table(row for case in cases for row in rows(case))


if __name__ == "__main__":
    main()
