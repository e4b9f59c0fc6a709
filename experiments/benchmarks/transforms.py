"""CPU seconds for a rod at 8 areas under ``jit`` and ``vmap``, beside another checkout."""

import json
import os
import subprocess
import sys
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


def _timed(work: Callable[[], Any]) -> float:
    began = time.process_time()
    jax.block_until_ready(work())
    return time.process_time() - began


def _seconds() -> dict[str, float]:
    """Tracing counts as compiling. The loop of plain calls takes turns with the ``vmap``."""
    inputs = {"strength": stats.lognorm(0.1, scale=300), "load": stats.gumbel_r(500, 80)}
    rod = rare.Model(lambda x, area: area * x["strength"] - x["load"], inputs, params=8.0)
    areas = jnp.linspace(5, 8.5, 8)

    def log_risk(area: Any) -> Any:
        return rare.probability(0, rod.with_params(area), below=0.0).log_value

    both = jax.jit(jax.vmap(jax.value_and_grad(log_risk)))
    compiling = _timed(lambda: both.lower(areas).compile())
    mapped = jax.jit(jax.vmap(log_risk))
    ways = (lambda: mapped(areas)), (lambda: [log_risk(area) for area in areas])
    together, loop = np.median([[_timed(way) for way in ways] for _ in range(6)][1:], axis=0)
    return {
        "compiling jit(vmap(value_and_grad))": compiling,
        "a warm jit(vmap)": together,
        "a warm loop": loop,
        "the one over the other": together / loop,
    }


def _in_process(checkout: Path) -> dict[str, float]:
    command = [sys.executable, "-P", __file__, "--child"]
    return json.loads(
        subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)})
    )


@click.command(help=__doc__)
@click.option("--beside", type=click.Path(exists=True, path_type=Path), help="Another checkout.")
@click.option("--child", is_flag=True, hidden=True)
def main(beside: Path | None, child: bool) -> None:
    if child:
        click.echo(json.dumps(_seconds()))
        return
    from experiments.reporting import print_table

    ours, theirs = _in_process(Path(__file__).parents[2]), _in_process(beside) if beside else {}
    others = (theirs.get(name, np.nan) for name in ours)
    print_table(
        {"figure": name, "here": own, "the other": other, "ratio": own / other}
        for (name, own), other in zip(ours.items(), others, strict=True)
    )


if __name__ == "__main__":
    main()
