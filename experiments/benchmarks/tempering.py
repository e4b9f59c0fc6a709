"""Evidences of many latent variables, beside BlackJAX's tempered SMC with Hamiltonian moves.

The peer gets each likelihood by hand, in non-centred normals, and a step that is tuned after every
round. Pilot runs pick the best of its settings. The cost is squared error of log Z times seconds.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import blackjax
import click
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling
from jax.scipy import special
from jax.scipy.stats import norm

import jaxrare as rare
from experiments.calibration.latent_models import KNOWN, level_data
from experiments.calibration.one_way import group_data
from experiments.reporting import print_table, quick_option

_MOST_ROUNDS, _ACCEPTANCE, _PILOT_SEEDS = 2000, 0.7, 1000
_GROUPS, _LEVELS = group_data(200), level_data()


def _half_normal(normals: Any) -> Any:
    return -special.ndtri(special.ndtr(-normals) / 2)


def _hierarchy(u: Any) -> Any:
    between, within = 2 * _half_normal(u[1:3])
    return norm.logpdf(_GROUPS, 5 * u[0] + between * u[3:], within).sum()


def _local_level(u: Any) -> Any:
    drift, noise = _half_normal(u[:2])
    return norm.logpdf(_LEVELS, drift * jnp.cumsum(u[2:]), noise).sum()


LIKELIHOODS = {"hierarchy": _hierarchy, "local level": _local_level}
_MASSES = {
    "unit": lambda points: jnp.ones(points.shape[1]),
    "diagonal": lambda points: points.var(0),
    "dense": lambda points: jnp.cov(points.T),
}


@dataclasses.dataclass(frozen=True)
class Setting:
    """A round keeps the share ``kept`` of the effective sample."""

    mass: str
    particles: int
    kept: float
    moves: int
    leaps: int

    def __str__(self) -> str:
        return "BlackJAX: {} mass, {} particles, {:.0%} kept, {} moves of {} leaps".format(
            *dataclasses.astuple(self)
        )

    def sampler(self, likelihood: Any, inputs: int) -> Callable[[int], float]:
        """From a seed to log Z."""

        def move(key: Any, state: Any, density: Any, step: Any, mass: Any) -> Any:
            key, jitter = jax.random.split(key)
            step *= jax.random.uniform(jitter, minval=0.5, maxval=1.5)
            return blackjax.hmc.build_kernel()(key, state, density, step, mass, self.leaps)

        kernel = blackjax.adaptive_tempered_smc.build_kernel(
            lambda u: -u @ u / 2,
            likelihood,
            move,
            blackjax.hmc.init,
            resampling.systematic,
            self.kept,
        )

        def one_round(carry: Any) -> Any:
            key, state, step, log_total, rounds = carry
            tuning = {"step": step[None], "mass": _MASSES[self.mass](state.particles)[None]}
            state, info = kernel(jax.random.fold_in(key, rounds), state, self.moves, tuning)
            step *= jnp.exp(info.update_info.acceptance_rate.mean() - _ACCEPTANCE)
            return key, state, step, log_total + info.log_likelihood_increment, rounds + 1

        @jax.jit
        def run(seed: int) -> Any:
            key, own = jax.random.split(jax.random.key(seed))
            state = blackjax.adaptive_tempered_smc.init(
                jax.random.normal(own, (self.particles, inputs))
            )
            return jax.lax.while_loop(
                lambda carry: (carry[1].tempering_param < 1) & (carry[4] < _MOST_ROUNDS),
                one_round,
                (key, state, jnp.float32(0.2), 0.0, 0),
            )[3]

        return lambda seed: float(run(seed))


SETTINGS = [
    Setting("unit", 512, 0.9, 2, 12),
    Setting("unit", 512, 0.8, 2, 48),
    Setting("diagonal", 512, 0.9, 2, 12),
    Setting("diagonal", 512, 0.8, 2, 48),
    Setting("diagonal", 1024, 0.5, 5, 24),
    Setting("dense", 2048, 0.7, 2, 8),
]


def _timed(ask: Callable[[int], float], seeds: range, truth: float) -> np.ndarray:
    """For each warm run: its squared error, its seconds and its CPU seconds."""

    def one(seed: int) -> tuple[float, ...]:
        wall, cpu = time.perf_counter(), time.process_time()
        return (ask(seed) - truth) ** 2, time.perf_counter() - wall, time.process_time() - cpu

    return np.nan_to_num([one(seed) for seed in seeds], nan=np.inf)


def _ratio(ours: np.ndarray, theirs: np.ndarray, clock: int) -> str:
    """Of the costs, with the bootstrap's 95% interval."""

    def cost(runs: np.ndarray) -> np.ndarray:
        return runs[..., 0].mean(-1) * runs[..., clock].mean(-1)

    picks = np.random.default_rng(0).integers(len(ours), size=(2, 4000, len(ours)))
    low, high = np.quantile(cost(ours[picks[0]]) / cost(theirs[picks[1]]), [0.025, 0.975])
    return f"{cost(ours) / cost(theirs):.2g} ({low:.2g} to {high:.2g})"


def _rows(name: str, settings: list[Setting], pilots: int, runs: int) -> Iterator[dict[str, Any]]:
    def row(method: Any, found: np.ndarray, ratios: Any = ("", "")) -> dict[str, Any]:
        square, wall, cpu = found.mean(0)
        names = (
            "runs",
            "error of log Z",
            "seconds",
            "CPU seconds",
            "ratio of costs",
            "by CPU seconds",
        )
        values = len(found), square**0.5, wall, cpu, *ratios
        return {"model": name, "method": str(method), **dict(zip(names, values, strict=True))}

    model, truth = KNOWN[name]()
    costs, samplers = {}, {}
    for setting in settings:
        samplers[setting] = setting.sampler(LIKELIHOODS[name], model.dimension)
        found = _timed(samplers[setting], range(_PILOT_SEEDS, _PILOT_SEEDS + pilots + 1), truth)
        # The first run compiles, so only its error counts.
        found[0, 1:] = found[1:, 1:].mean(0)
        costs[setting] = found[:, 0].mean() * found[:, 2].mean()
        yield row(setting, found)

    def ours(seed: int) -> float:
        return rare.evidence(seed, model).log_value

    best = min(costs, key=costs.__getitem__)
    ours(_PILOT_SEEDS)
    # The two take turns, so that they share whatever else the machine is doing.
    turns = [
        [_timed(ask, range(seed, seed + 1), truth)[0] for ask in (ours, samplers[best])]
        for seed in range(runs)
    ]
    own, theirs = np.swapaxes(turns, 0, 1)
    yield row(best, theirs)
    yield row("jaxrare", own, [_ratio(own, theirs, clock) for clock in (1, 2)])


@click.command(help=__doc__)
@click.option("--runs", default=20, show_default=True)
@click.option("--model", "names", multiple=True, type=click.Choice(list(LIKELIHOODS)))
@quick_option
def main(runs: int, names: tuple[str, ...], quick: bool) -> None:
    sizes = (SETTINGS[:1], 1, 2) if quick else (SETTINGS, 3, runs)
    chosen = names or (["local level"] if quick else LIKELIHOODS)
    print_table(row for name in chosen for row in _rows(name, *sizes))


if __name__ == "__main__":
    main()
