"""A stand-in for the four-variable climate model in Bisewski, Crommelin and Mandjes, "Rare event
simulation for steady-state probabilities via recurrency cycles", against plain Monte Carlo.

It has two slow and two fast variables, and two modes. Its coefficients are not the published
ones, so it does not reproduce that paper's Table 4. Give others with --coefficient.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxrare as rare
from experiments.reporting import Percent, print_table, quick_option, save_figure
from jaxrare.primitives.streams import new_seeds, offset

STEP_LENGTH = 0.01
COPIES = 256


class Coefficients(NamedTuple):
    """Linear couplings ``l``, triads ``b``, dampings ``d``, a forcing, and the fast time scale."""

    l12: float = 1.0
    l21: float = -1.0
    l13: float = -0.2
    l24: float = 0.2
    a1: float = 1.0
    a2: float = -1.0
    b123: float = 4.0
    b213: float = 4.0
    b131: float = 0.5
    b242: float = -0.7
    d1: float = -0.2
    d2: float = -0.1
    forcing: float = -0.25
    sigma1: float = 3.0
    sigma2: float = 1.0
    epsilon: float = 0.2


def _start(key: jax.Array, c: Coefficients) -> jax.Array:
    return jnp.zeros(4)


def _drift(state: jax.Array, c: Coefficients) -> jax.Array:
    x1, x2, y1, y2 = state
    advection = c.a1 * x1 + c.a2 * x2
    felt = c.l13 + c.b131 * x1
    return jnp.array(
        [
            -x2 * (c.l12 + advection) + c.d1 * x1 + c.forcing + (felt + c.b123 * x2) * y1,
            x1 * (c.l21 + advection) + c.d2 * x2 + (c.l24 + c.b242 * x2) * y2 + c.b213 * x1 * y1,
            -(felt + (c.b123 + c.b213) * x2) * x1 - y1 / c.epsilon,
            -(c.l24 + c.b242 * x2) * x2 - y2 / c.epsilon,
        ]
    )


def _diffusion(state: jax.Array, c: Coefficients) -> jax.Array:
    return jnp.array([[0, 0], [0, 0], [c.sigma1, 0], [0, c.sigma2]]) / jnp.sqrt(c.epsilon)


def _first(state: jax.Array) -> jax.Array:
    return state[0]


def plain_runs(chain: rare.Chain, steps: int) -> np.ndarray:
    """The two slow variables of independent runs after a burn-in, as ``[time, copy, 2]``."""
    seed, lanes, burn_in = new_seeds(jax.random.key(1)), jnp.arange(COPIES), steps // 4

    def tick(states: jax.Array, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        states = chain.advance(offset(seed, lanes, time + 1), states)
        return states, states[:, :2]

    _, slow = jax.lax.scan(tick, chain.begin(offset(seed, lanes)), jnp.arange(burn_in + steps))
    return np.asarray(slow[burn_in:])


def modes(slow: np.ndarray) -> Figure:
    """The density of the slow variables, and one run that switches between the modes."""
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    density, trace = figure.subplots(1, 2, width_ratios=(1, 2))
    density.hexbin(*slow[::10].reshape(-1, 2).T, gridsize=60, bins="log", linewidths=0)
    density.set(xlabel="x1", ylabel="x2")
    # Switches are rare, so take the run whose time is shared most evenly between the modes.
    even = np.argmin(abs((slow[..., 0] > slow[..., 1] + 1).mean(0) - 0.5))
    trace.plot(STEP_LENGTH * np.arange(len(slow)), slow[:, even, 0], linewidth=0.5)
    trace.set(xlabel="time", ylabel="x1")
    return figure


def rows(
    chain: rare.Chain, slow: np.ndarray, levels: tuple[float, ...], **options: Any
) -> Iterator[dict[str, Any]]:
    """Splitting at each level, beside plain Monte Carlo where enough of its runs got there."""
    for level in levels:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rare.UntrustedWarning)
            seed = round(10 * level)
            split = rare.steady_state_probability(seed, chain, _first, at_least=level, **options)
        shares = (slow[..., 0] >= level).mean(0)
        plain = shares.mean() if np.count_nonzero(shares) >= 8 else math.nan
        error = shares.std(ddof=1) / math.sqrt(COPIES)
        gap = (split.value - plain) / math.hypot(error, split.value * split.relative_error)
        yield {
            "level": level,
            "splitting": split.value,
            "error of splitting": Percent(split.relative_error),
            "steps": float(f"{split.evaluations:.2g}"),
            "Monte Carlo": plain,
            "error of Monte Carlo": Percent(error / plain),
            "gap, in standard errors": round(gap, 1),
            "status": split.status,
        }


@click.command(help=__doc__)
@click.option(
    "--level", "levels", multiple=True, default=(10.0, 11.0, 12.0, 13.0, 14.0), show_default=True
)
@click.option(
    "--coefficient", "given", multiple=True, type=(click.Choice(Coefficients._fields), float)
)
@click.option("--steps", default=20_000, show_default=True, help="Of each plain Monte Carlo run.")
@click.option("--substeps", default=100, show_default=True)
@click.option("--recurrency-level", default=5.0, show_default=True)
@click.option("--burn-in", default=4000, show_default=True)
@click.option("--relative-error", default=0.15, show_default=True)
@quick_option
def main(given: Any, quick: bool, **options: Any) -> None:
    """Print the table, and draw the two modes."""
    if quick:
        options |= {"levels": (8.0,), "steps": 4000, "substeps": 10, "burn_in": 1000}
        options |= {"relative_error": 0.3, "lanes": 64}
    substeps = options.pop("substeps")
    equation = rare.SDE(_start, _drift, _diffusion, Coefficients(**dict(given)))
    chain = equation.chain(STEP_LENGTH / substeps, substeps)
    slow = plain_runs(chain, options.pop("steps"))
    print_table(rows(chain, slow, **options))
    if not quick:
        save_figure(modes(slow), "climate_stand_in")


if __name__ == "__main__":
    main()
