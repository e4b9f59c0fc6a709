"""What a user waits for in a notebook, beside another checkout of the package."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare


def _rod(x: Any, size: float, xp: Any) -> Any:
    return 8 * size * x["strength"] - x["load"]


def _column(x: Any, size: float, xp: Any) -> Any:
    """A short column under a bending moment and an axial force."""
    section = 250 * size * x["yield"]
    return 1 - 4 * x["moment"] / (25 * section) - (x["force"] / section) ** 2


def _claims(x: Any, size: float, xp: Any) -> Any:
    """What is left of a reserve after twelve claims."""
    return 120 * size - xp.sum(x, axis=-1)


MODELS: dict[str, tuple[Callable[..., Any], Callable[[], Any]]] = {
    "rod": (
        _rod,
        lambda: {"strength": stats.lognorm(0.1, scale=300), "load": stats.gumbel_r(500, 80)},
    ),
    "column": (
        _column,
        lambda: {
            "force": stats.norm(500, 100),
            "moment": stats.norm(2000, 400),
            "yield": stats.lognorm(0.1, scale=5),
        },
    ),
    "claims": (_claims, lambda: stats.gamma(np.full(12, 2.0), scale=2)),
}


def _seconds(name: str, cached: bool) -> dict[str, float]:
    """Each wait in turn, in this process."""
    margin, inputs = MODELS[name]

    def model(size: float, outside: bool = False) -> rare.Model:
        if outside:
            return rare.Model(rare.external(lambda x: margin(x, size, np), batched=True), inputs())
        return rare.Model(lambda x: margin(x, size, jnp), inputs())

    def ask(size: float, outside: bool = False, **options: Any) -> Callable[[], Any]:
        return lambda: rare.probability(0, model(size, outside), below=0.0, **options)

    def bell(width: float) -> Callable[[], Any]:
        return lambda: rare.evidence(0, rare.Model(lambda u: -(u @ u) / width, 5))

    def timed(work: Callable[[], Any]) -> float:
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    jax.block_until_ready(jnp.zeros(1))
    if cached:
        size = 1 + np.random.default_rng().random() / 100
        return {"a new process, with the cache": timed(ask(size))}
    waits = {"first call": timed(ask(1.0)), "an edited score": timed(ask(1.01))}
    same = model(1.0)
    again = [timed(lambda: rare.probability(0, same, below=0.0)) for _ in range(12)]
    waits["the same again"] = float(np.median(again[1:]))
    for label, first, second in (
        ("another budget", ask(1.0, max_evaluations=5000), ask(1.0, max_evaluations=6000)),
        ("another outside function", ask(1.0, True), ask(1.01, True)),
        ("an edited likelihood", bell(0.1), bell(0.2)),
    )[: 3 if name == "rod" else 2]:
        first()
        waits[label] = timed(second)
    return waits


def _in_process(checkout: Path, name: str, cache: str | None = None) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    environment |= {"JAX_COMPILATION_CACHE_DIR": cache} if cache else {}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-P", "-W", "ignore", __file__, "--child", name]
    return json.loads(subprocess.check_output(command, env=environment))


@click.command(help=__doc__)
@click.option("--beside", type=click.Path(exists=True, path_type=Path), help="Another checkout.")
@click.option("--model", "names", multiple=True, type=click.Choice(list(MODELS)))
@click.option("--child", hidden=True)
def main(beside: Path | None, names: tuple[str, ...], child: str | None) -> None:
    if child:
        click.echo(json.dumps(_seconds(child, "JAX_COMPILATION_CACHE_DIR" in os.environ)))
        return
    from experiments.reporting import print_table

    def rows(name: str) -> Any:
        here = Path(__file__).parents[2]
        ours, theirs = _in_process(here, name), _in_process(beside, name) if beside else {}
        with tempfile.TemporaryDirectory() as cache:
            ours |= [_in_process(here, name, cache) for _ in range(2)][1]
        for wait, seconds in ours.items():
            other = theirs.get(wait, theirs.get("first call", np.nan))
            times = {"seconds": seconds, "the other": other, "ratio": seconds / other}
            yield {"model": name, "wait": wait, **times}

    print_table(row for name in names or MODELS for row in rows(name))


if __name__ == "__main__":
    main()
