"""Processes as their users have them: random starts, real clocks, and whole curves."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxrare as rare
from experiments.calibration import chains, processes
from experiments.reporting import Calibration, Percent, print_table

Ask = Callable[..., rare.Estimate]


def asking(question: Ask, *arguments: Any, **options: Any) -> Ask:
    """The question, as a function of its key and of further options."""
    return lambda key, **more: question(key, *arguments, **options | more)


def up_or_down(count: jax.Array, event: jax.Array) -> jax.Array:
    """The first event adds one, and the second takes one away."""
    return count + 1 - 2 * event


def birth_and_death(births: Any, deaths: Any) -> np.ndarray:
    """The generator, from the rates between each two neighbours."""
    moves = np.diag(births, 1) + np.diag(deaths, -1)
    return moves - np.diag(moves.sum(1))


def launch(as_law: bool) -> tuple[Ask, float]:
    """Three parts fail at the rate 1e-6, or at launch with the chance 1e-4. All fail by 10."""
    law = stats.bernoulli([1e-4] * 3)
    start = law if as_law else lambda key: 1 * jax.random.bernoulli(key, 1e-4, (3,))
    parts = rare.JumpProcess(start, lambda dead: 1e-6 * (dead == 0), lambda x, k: x.at[k].add(1))
    ask = asking(rare.hitting_probability, parts, jnp.sum, at_least=3, horizon=10.0)
    return ask, (1e-4 + (1 - 1e-4) * stats.expon.cdf(1e-5)) ** 3


def server(start: Any) -> tuple[Ask, float]:
    """The load is 0.4 for good, or with the chance 1e-4 it is 0.8. The share of time with 20."""

    def rates(state: jax.Array) -> jax.Array:
        waiting, kind = state
        return jnp.array([0.4 * kind, waiting > 0, (1 - 1e-4) * (kind == 0), 1e-4 * (kind == 0)])

    changes = jnp.array([[1, 0], [-1, 0], [0, 1], [0, 2]])
    process = rare.JumpProcess(start, rates, lambda state, event: state + changes[event])
    ask = asking(rare.steady_state_probability, process, chains.first, at_least=20)
    return ask, np.array([0.4, 0.8]) ** 20 @ [1 - 1e-4, 1e-4]


def _slow_or_not(key: jax.Array) -> jax.Array:
    return jnp.array([0, 1]).at[1].add(jax.random.bernoulli(key, 1e-4))


def molecules(start: Any) -> rare.JumpProcess:
    """They are made at the rate 10, and each decays at the rate 1."""
    return rare.JumpProcess(start, lambda count: jnp.array([10.0, count]), up_or_down)


def molecules_reach(top: int, horizon: float) -> float:
    """The chance of ``top`` molecules within the horizon, from the steady state."""
    generator = birth_and_death(np.full(top, 10.0), np.arange(1.0, top + 1) % top)
    firsts = np.append(stats.poisson.pmf(np.arange(top), 10), stats.poisson.sf(top - 1, 10))
    return firsts @ linalg.expm(horizon * generator)[:, -1]


def settled(as_law: bool) -> tuple[Ask, float]:
    """30 molecules within a moment."""
    process = molecules(stats.poisson(10) if as_law else lambda key: jax.random.poisson(key, 10.0))
    ask = asking(rare.hitting_probability, process, jnp.asarray, at_least=30, horizon=0.05)
    return ask, molecules_reach(30, 0.05)


def all_down(when: float = 100.0) -> tuple[Ask, float]:
    """Four parts with one repairer are all down at a time."""
    process = rare.JumpProcess(0, lambda down: jnp.array([1e-3 * (4 - down), down > 0]), up_or_down)
    generator = birth_and_death([4e-3, 3e-3, 2e-3, 1e-3], np.ones(4))
    ask = asking(rare.path_expectation, process, lambda down: down == 4, time=when)
    return ask, linalg.expm(when * generator)[0, -1]


def standby(life: float) -> rare.Chain:
    """Units in cold standby have exponential lives, and each repair takes exactly 1."""

    def duration(state: Any) -> jax.Array:
        return jnp.minimum(state["life"], state["repair"])

    def step(key: jax.Array, state: Any) -> Any:
        is_failure = state["life"] < state["repair"]
        down = state["down"] + 2 * is_failure - 1
        goes_on = is_failure & (down > 1)
        repair = jnp.select([down == 0, goes_on], [jnp.inf, state["repair"] - state["life"]], 1.0)
        return {"down": down, "life": life * jax.random.exponential(key), "repair": repair}

    def start(key: jax.Array) -> Any:
        return {"down": 0, "life": life * jax.random.exponential(key), "repair": jnp.inf}

    return rare.Chain(start, step, duration=duration)


def down(state: Any) -> jax.Array:
    """The units that are down."""
    return state["down"]


def fixed_repairs() -> tuple[Ask, float]:
    """The mean time until three are down, to within one repair: two failures in one repair."""
    during = stats.poisson(1e-3)
    ask = asking(rare.mean_hitting_time, standby(1e3), down, at_least=3)
    return ask, (1e3 * (1 - during.pmf(1)) + 1) / during.sf(1)


def outbreak(people: int = 10_000, size: int = 600) -> tuple[Ask, float]:
    """An SEIR epidemic with a reproduction number of 0.8 reaches so many cases."""

    def rates(state: jax.Array) -> jax.Array:
        cases, exposed, infectious = state
        return jnp.array([0.8 * infectious * (1 - cases / people), exposed / 2, infectious])

    changes = jnp.array([[1, 1, 0], [0, -1, 1], [0, 0, -1]])
    process = rare.JumpProcess(np.array([1, 0, 1]), rates, lambda x, event: x + changes[event])
    # The final size does not depend on the delay. This is the law of the active cases.
    active = np.eye(size + 1)[1]
    for cases in range(1, size):
        odds = 0.8 * (1 - cases / people)
        recoveries = stats.geom.pmf(np.arange(size + 1) + 1, odds / (1 + odds))
        active = np.append([0, 0], np.correlate(active, recoveries, "full")[size + 1 : -1])
    ask = asking(rare.hitting_probability, process, chains.first, at_least=size, max_seconds=300)
    return ask, active.sum()


def queues_in_a_row() -> tuple[Ask, float]:
    """Eight queues, each with the load one half, hold 45 in all. Their law is a product."""
    changes = jnp.asarray(np.diff(np.eye(9, dtype=int), axis=1) * -1)
    process = rare.JumpProcess(
        np.zeros(8, int), lambda x: jnp.append(0.5, x > 0), lambda x, event: x + changes[event]
    )
    ask = asking(rare.steady_state_probability, process, jnp.sum, at_least=45)
    return ask, stats.nbinom.sf(44, 8, 0.5)


def _sweep(coins: Any, spins: Any, xp: Any) -> Any:
    for parity in (0, 1):
        field = 0.15 + sum(xp.roll(spins, by, axis) for by in (-1, 1) for axis in (-2, -1))
        drawn = xp.where(coins * (1 + xp.exp(-2 * field / 1.8)) < 1, 1, -1)
        spins = xp.where(np.add.outer(*[np.arange(12)] * 2) % 2 == parity, drawn, spins)
    return spins


def nucleation(paths: int = 8000) -> tuple[Ask, float]:
    """The heat-bath sweeps until a 12 by 12 Ising magnet has turned. The truth is by NumPy."""
    first, random, total = -np.ones((12, 12), int), np.random.default_rng(0), 0
    spins = np.broadcast_to(first, (paths, 12, 12)).astype(np.int8)
    while len(spins):
        total += len(spins)
        spins = _sweep(random.random(spins.shape, np.float32), spins, np).astype(np.int8)
        spins = spins[spins.sum((1, 2)) < 72]
    magnet = rare.Chain(first, lambda key, x: _sweep(jax.random.uniform(key, x.shape), x, jnp))
    return asking(rare.mean_hitting_time, magnet, jnp.sum, at_least=72), total / paths


CASES: dict[str, Callable[[], tuple[Ask, float]]] = {
    "dead at launch, as a law": functools.partial(launch, True),
    "dead at launch, from a key": functools.partial(launch, False),
    "slow after one jump": functools.partial(server, np.zeros(2, int)),
    "slow from the start, from a key": functools.partial(server, _slow_or_not),
    "settled, as a law": functools.partial(settled, True),
    "settled, from a key": functools.partial(settled, False),
    "all down at a time": all_down,
    "fixed repairs": fixed_repairs,
    "outbreak": outbreak,
    "queues in a row": queues_in_a_row,
    "nucleation": nucleation,
}


def row(name: str, runs: int) -> dict[str, Any]:
    """The error is that of the runs that are ``ok``."""
    (ask, truth), seconds = CASES[name](), []

    def timed(seed: int) -> rare.Estimate:
        began, estimate = time.process_time(), ask(seed)
        seconds.append(time.process_time() - began)
        return estimate

    study = Calibration.of(timed, truth, runs)
    trusted = np.array([estimate.ok for estimate in study.estimates])
    errors = study.ratios[trusted] - 1
    return {
        "case": name,
        "truth": truth,
        "ok": f"{trusted.sum()} of {runs}",
        "missed": study.cost()["ok and missed"],
        "error": Percent(np.sqrt(np.mean(errors**2)) if trusted.any() else np.nan),
        "warnings": ", ".join({str(e.status) for e in study.estimates if not e.ok}),
        "first answer, CPU s": round(seconds[0]),
    }


def _walk_reaches(top: int, steps: int) -> float:
    """The chance that the queue reaches ``top`` before 0, within so many steps."""
    moves = np.eye(top + 1, k=1) / 3 + 2 * np.eye(top + 1, k=-1) / 3
    moves[[0, top]] = np.eye(top + 1)[[0, top]]
    return np.linalg.matrix_power(moves, steps)[1, top]


def _tandem_reaches(level: float) -> float:
    lattice = processes.queues((2.0, 3.0), (61, 13))
    top = np.floor(level) + 1
    return lattice.committor(lambda x: jnp.where(x.sum() == 0, 0, (x[1] + 1) / (top + 1)))


def _second_queue(lengths: jax.Array) -> jax.Array:
    return jnp.where(lengths.sum() == 0, -1, lengths[1])


def curve_cases() -> dict[str, tuple[Ask, str, Callable[[float], float]]]:
    """A question, the name of its curve, and the true value beyond a level or by a time."""
    queue, ou = chains.queue(1 / 3), chains.ornstein_uhlenbeck([[5.0]])
    ruin = asking(rare.hitting_probability, queue, jnp.asarray, at_least=16, before=0, horizon=64)
    spread = chains.threshold([[5.0]], stats.norm.sf(1))
    tandem = processes.queues((2.0, 3.0), (61, 13)).jumps
    return {
        "a walk's highest point": (ruin, "curve", lambda x: _walk_reaches(int(x) + 1, 64)),
        "its time to the top": (ruin, "time_curve", lambda t: _walk_reaches(16, int(t))),
        "two queues, on a learnt coordinate": (
            asking(rare.hitting_probability, tandem, _second_queue, at_least=12, before=-1),
            "curve",
            functools.cache(_tandem_reaches),
        ),
        "a queue in the long run": (
            asking(rare.steady_state_probability, queue, jnp.asarray, at_least=20),
            "curve",
            lambda x: chains.queue_tail(1 / 3, np.floor(x) + 1),
        ),
        "Ornstein-Uhlenbeck in the long run": (
            asking(rare.steady_state_probability, ou, chains.first, at_least=5 * spread),
            "curve",
            stats.norm(0, spread).sf,
        ),
    }


def curve_row(name: str, runs: int) -> dict[str, Any]:
    """The share of all points whose 95% band holds the truth."""
    ask, kind, exact = curve_cases()[name]
    distances = []
    for curve in (getattr(ask(seed), kind) for seed in range(runs)):
        logs = np.log([exact(level) for level in curve.levels])
        distances += [*abs(curve.log_beyond - logs) / (curve.relative_error + 1e-6)]
    covered = Percent(np.mean(np.less(distances, 1.96)))
    worst = round(max(distances), 1)
    return {"curve": name, "points": len(distances), "covered": covered, "worst, in s.e.": worst}


@click.command(help=__doc__)
@click.option("--case", "names", multiple=True, type=click.Choice(list(CASES)))
@click.option("--curves", is_flag=True, help="The coverage of the curves' bands instead.")
@click.option("--runs", default=10, show_default=True)
def main(names: tuple[str, ...], curves: bool, runs: int) -> None:
    warnings.simplefilter("ignore", rare.UntrustedWarning)
    if curves:
        print_table(curve_row(name, runs) for name in curve_cases())
    else:
        print_table(row(name, runs) for name in names or CASES)


if __name__ == "__main__":
    main()
