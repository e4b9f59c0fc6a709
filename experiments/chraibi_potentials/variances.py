"""Tables 2 to 8 of Chraibi, Dutfoy, Galtier and Garnier, "Optimal potential functions for the
interacting particle system method", and the same examples with learnt potentials.

A variance is the number of particles times the variance of the estimates.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from matplotlib.figure import Figure

import jaxrare as rare
from experiments.reporting import Percent, print_table, quick_option, save_figure
from jaxrare import potentials
from jaxrare.potentials import Autoregression

PARTICLES = 2000
DECAY = math.exp(-0.1)
EVENTS = {
    3: Autoregression(10, 15.0),
    **{
        table: Autoregression(steps, 4.0, DECAY, math.sqrt(1 - DECAY**2))
        for table, steps in ((4, 10), (5, 20), (6, 30))
    },
}
# The strengths that the paper tries for the value and the increment potential.
STRENGTHS = {
    3: (np.linspace(0.14, 0.28, 8), np.linspace(1.0, 1.7, 8)),
    4: (np.linspace(0.1, 0.8, 8), np.linspace(2.0, 5.0, 7)),
    5: (np.linspace(0.05, 0.3, 6), np.linspace(1.0, 4.0, 7)),
    6: (np.linspace(0.05, 0.2, 4), np.linspace(1.0, 3.0, 5)),
}
BEST_STRENGTHS = {3: ([0.22], [1.4]), 4: ([0.4], [3.5]), 5: ([0.15], [2.5]), 6: ([0.1], [2.0])}
SDE_LEVELS = (3.0, 4.0, 5.0, 6.0)
DIFFUSION = rare.SDE(
    start=lambda key: 0.0,
    drift=lambda x: 0.5 * jnp.sin(x) - x,
    diffusion=lambda x: jnp.sqrt(jnp.sqrt(1 + x**2)),
).chain(dt=1e-3, substeps=100)

Rows = Iterator[dict[str, Any]]


def _start(key: jax.Array, params: tuple[Any, Any]) -> float:
    return 0.0


def _step(key: jax.Array, z: jax.Array, params: tuple[Any, Any]) -> jax.Array:
    decay, noise = params
    return decay * z + noise * jax.random.normal(key)


def problem(event: Autoregression) -> tuple[rare.Chain, Partial]:
    """The chain and the observable, with their numbers kept out of the compiled program."""
    chain = rare.Chain(_start, _step, (event.decay, event.noise))
    return chain, Partial(jnp.less_equal, jnp.asarray(event.level))


@jax.jit(static_argnames=("steps", "runs"))
def _repeat(chain: rare.Chain, observable: Any, potential: Any, steps: int, runs: int) -> Any:
    def once(key: jax.Array) -> tuple[Any, Any]:
        settings: dict[str, Any] = {"particles": PARTICLES, "resampling": "multinomial"}
        estimate = rare.path_expectation(
            key, chain, observable, steps=steps, log_potential=potential, **settings
        )
        return estimate.log_value, estimate.relative_error

    return jax.lax.map(once, jax.random.split(jax.random.key(0), runs))


def measured(event: Autoregression, potential: Any, runs: int) -> dict[str, Any]:
    """The mean, the variance with its relative error, and the mean one-run variance estimate.

    With no potential, each run learns its own.
    """
    logs, errors = np.asarray(_repeat(*problem(event), potential, event.steps, runs), float)
    values = np.exp(logs)
    squares = PARTICLES * (values - event.probability) ** 2
    return {
        "mean / truth": values.mean() / event.probability,
        "variance": squares.mean(),
        "its error": Percent(squares.std() / squares.mean() / math.sqrt(runs)),
        "one-run variance": PARTICLES * np.mean((np.where(values > 0, errors, 0) * values) ** 2),
    }


def table_2(runs: int) -> Rows:
    """The large-deviation potential on the Gaussian walk, at deeper and deeper levels."""
    for sigmas in (4, 5, 6, 7):
        event = Autoregression(10, sigmas * math.sqrt(10))
        potential = potentials.large_deviation(event)
        row = {"level, in standard deviations": sigmas, "truth": event.probability} | measured(
            event, potential, runs
        )
        yield row | {"exact limit": event.variance(potential)}


def comparison(table: int, runs: int, best: bool) -> Rows:
    """One of Tables 3 to 6: the four kinds of potential on one event."""
    event, (values, increments) = EVENTS[table], (BEST_STRENGTHS if best else STRENGTHS)[table]
    named = {f"value {a:.2f}": potentials.value(a) for a in values}
    named |= {f"increment {a:.1f}": potentials.increment(a) for a in increments}
    named["large deviation"] = potentials.large_deviation(event)
    named["optimal"] = potentials.optimal(event)
    for name, potential in named.items():
        row = {"table": table, "potential": name} | measured(event, potential, runs)
        yield row | {"exact limit": event.variance(potential)}


def diffusion_table(table: int, runs: int, best: bool) -> Rows:
    """Table 7, or Table 8 on the absolute value. One run serves all four levels."""
    size = jnp.abs if table == 8 else jnp.positive

    @jax.jit
    def once(seed: jax.Array, potential: Any) -> jax.Array:
        estimate = rare.path_expectation(
            jax.random.key(seed),
            DIFFUSION,
            lambda x: size(x) >= SDE_LEVELS[0],
            steps=10,
            log_potential=potential,
            particles=PARTICLES,
            resampling="multinomial",
        )
        beyond = size(estimate.samples) >= jnp.array(SDE_LEVELS)[:, None]
        return jnp.exp(estimate.log_value) * (beyond * estimate.weights).sum(1)

    for strength in [2.5] if best else np.arange(1, 9) / 2:
        potential = potentials.increment(strength, size)
        values = np.array([once(seed, potential) for seed in range(runs)], float)
        row: dict[str, Any] = {"table": table, "increment": strength}
        for level, column in zip(SDE_LEVELS, values.T, strict=True):
            row[f"mean at {level:g}"] = column.mean()
            row[f"variance at {level:g}"] = PARTICLES * column.var(ddof=1)
        yield row


def learnt_table(runs: int) -> Rows:
    """The variance when every run learns its own potential, over the optimal variance (21)."""
    for table in (3, 6):
        event = EVENTS[table]
        row, best = measured(event, None, runs), event.optimal_variance()
        ratios = {"variance / optimal": row["variance"] / best, "its error": row["its error"]}
        yield {
            "table": table,
            "mean / truth": row["mean / truth"],
            "optimal variance": best,
        } | ratios


def figure(tables: dict[int, Sequence[Mapping[str, Any]]]) -> Figure:
    """The variance against the strength of the potential, with a panel for each table."""
    picture = Figure(figsize=(10, 3 * math.ceil(len(tables) / 3)), layout="constrained")
    for place, (table, rows) in enumerate(tables.items()):
        ax = picture.add_subplot(math.ceil(len(tables) / 3), min(len(tables), 3), place + 1)
        (_draw_comparison if table in EVENTS else _draw_diffusion)(ax, rows)
        ax.set(title=f"Table {table}", xlabel="strength", ylabel="variance", yscale="log")
        ax.tick_params("x", which="minor", labelbottom=False)
        if table in (min(tables), 7):
            ax.legend(fontsize="x-small")
    return picture


def _draw_comparison(ax: Any, rows: Sequence[Mapping[str, Any]]) -> None:
    """Dots are measured, and lines are the exact limit."""
    for colour, kind in enumerate(("value", "increment", "large deviation", "optimal")):
        own = [row for row in rows if row["potential"].startswith(kind)]
        found, limits = ([row[name] for row in own] for name in ("variance", "exact limit"))
        if own[0]["potential"] == kind:
            ax.axhline(limits[0], color=f"C{colour}", linestyle="--", linewidth=1, label=kind)
        else:
            strengths = [float(row["potential"].split()[-1]) for row in own]
            ax.plot(strengths, limits, color=f"C{colour}", label=kind)
            ax.plot(strengths, found, ".", color=f"C{colour}")
    ax.set(xscale="log", ylim=(limits[0] / 2, 3000 * limits[0]))


def _draw_diffusion(ax: Any, rows: Sequence[Mapping[str, Any]]) -> None:
    for level in SDE_LEVELS:
        variances = [row[f"variance at {level:g}"] or math.nan for row in rows]
        ax.plot([row["increment"] for row in rows], variances, ".-", label=f"level {level:g}")


@click.command(help=__doc__)
@click.option("--table", "tables", multiple=True, type=click.Choice([*"2345678", "learnt"]))
@click.option("--runs", default=1000, show_default=True, help="Runs for each row.")
@click.option("--best", is_flag=True, help="Only the strengths that the paper finds best.")
@quick_option
def main(tables: tuple[str, ...], runs: int, best: bool, quick: bool) -> None:
    """Print the chosen tables, or all of them, and draw every strength."""
    if quick:
        print_table(comparison(3, runs=200, best=True))
        return
    drawn = {}
    for table in tables or (*"2345678", "learnt"):
        if table == "learnt":
            print_table(learnt_table(runs))
        elif table == "2":
            print_table(table_2(runs))
        elif int(table) in EVENTS:
            drawn[int(table)] = print_table(comparison(int(table), runs, best))
        else:
            drawn[int(table)] = print_table(diffusion_table(int(table), runs, best))
        click.echo()
    if drawn and not best:
        save_figure(figure(drawn), "variances")


if __name__ == "__main__":
    main()
