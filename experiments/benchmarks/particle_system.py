"""path_expectation beside the particles package on the Gaussian walk, and the use of lanes.

That package needs NumPy 1, so give it an environment of its own:

\b
    python -m venv ../peer && ../peer/bin/pip install particles "numpy<2"
    python -m experiments.benchmarks.particle_system --peer-python ../peer/bin/python
"""

import json
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxrare as rare
from experiments.calibration import chains
from experiments.calibration.hitting import UP, share_of
from experiments.reporting import Percent, print_table
from experiments.walter_ties import diffusion

EVENT = rare.potentials.Autoregression(steps=10, level=15.0)
STRENGTH = 1.4
WALK = rare.Chain(lambda key: 0.0, lambda key, z: z + jax.random.normal(key))
# Particles, and the runs in each round.
SIZES = ((2000, 300), (100_000, 12))
ROUNDS = 3


def compare(python: str, particles: int, runs: int, resampling: str) -> dict[str, Any]:
    """Both sides take turns, so that a change in the machine's load falls on both."""

    def once(key: jax.Array) -> tuple[Any, Any]:
        estimate = rare.path_expectation(
            key,
            WALK,
            lambda z: z >= EVENT.level,
            steps=EVENT.steps,
            log_potential=rare.potentials.increment(STRENGTH),
            particles=particles,
            resampling=resampling,
        )
        return estimate.log_value, estimate.relative_error

    keys = jax.random.split(jax.random.key(0), runs)
    began = time.perf_counter()
    program = jax.jit(lambda keys: jax.lax.map(once, keys)).lower(keys).compile()
    compiling = time.perf_counter() - began
    script = Path(__file__).with_name("particles_peer.py")
    arguments = (particles, runs, resampling, EVENT.steps, EVENT.level, STRENGTH)
    ours, theirs = [], []
    for _ in range(ROUNDS):
        peer = json.loads(subprocess.check_output([python, script, *map(str, arguments)]))
        theirs.append(peer["seconds"])
        began = time.perf_counter()
        logs, _ = jax.block_until_ready(program(keys))
        ours.append(time.perf_counter() - began)
    ratios = np.array(theirs) / ours
    errors = [
        np.exp(np.asarray(side, float)) / EVENT.probability - 1 for side in (logs, peer["logs"])
    ]
    return {
        "particles": particles,
        "resampling": resampling,
        "jaxrare, ms": 1000 * np.median(ours) / runs,
        "particles, ms": 1000 * np.median(theirs) / runs,
        "times faster": f"{np.median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})",
        "errors": " and ".join(f"{np.sqrt(np.mean(side**2)):.3f}" for side in errors),
        "compile, s": compiling,
    }


def lane_use() -> Iterator[dict[str, Any]]:
    """The share of the chain steps that moved a path, at default settings."""
    rates = np.eye(1)
    estimates = {
        "hitting, walk to 40": rare.hitting_probability(0, chains.queue(UP), share_of(40)),
        "hitting, diffusion": rare.hitting_probability(0, diffusion.chain, diffusion.coordinate),
    }
    for truth in (1e-3, 1e-7):
        estimates[f"steady state, OU at {truth:g}"] = rare.steady_state_probability(
            0,
            chains.ornstein_uhlenbeck(rates),
            chains.first,
            at_least=chains.threshold(rates, truth),
        )
    for name, estimate in estimates.items():
        yield {"problem": name, "useful lanes": Percent(estimate.details["useful_share"])}


@click.command(help=__doc__)
@click.option("--peer-python", type=click.Path(exists=True), help="A Python that has particles.")
@click.option(
    "--resampling", default="systematic", type=click.Choice(["systematic", "multinomial"])
)
@click.option("--lanes/--no-lanes", default=True, help="Also measure the use of lanes.")
def main(peer_python: str | None, resampling: str, lanes: bool) -> None:
    """Print the tables."""
    if peer_python is not None:
        print_table(compare(peer_python, *size, resampling) for size in SIZES)
        click.echo()
    if lanes:
        print_table(lane_use())


if __name__ == "__main__":
    main()
