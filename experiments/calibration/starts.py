"""Questions whose answer is decided by a rare branch, or a normal tail, of a random start."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.reporting import Percent, print_table

Case = tuple[Callable[..., rare.Estimate], float]

RARITIES = 1e-2, 1e-4, 1e-6, 1e-9
_DECAY, _NOISE = 0.9, 0.1


def _branch(key: jax.Array, numbers: Any) -> Any:
    return {"n": 1, "mark": 1.0 * jax.random.bernoulli(key, numbers["chance"])}


def _tail(key: jax.Array, numbers: Any) -> Any:
    return {"n": 1, "mark": jax.random.normal(key)}


def _chance_up(state: Any, numbers: Any) -> jax.Array:
    return jnp.where(state["mark"] > numbers["cut"], numbers["odd"], numbers["usual"])


def _step(key: jax.Array, state: Any, numbers: Any) -> Any:
    up = jax.random.bernoulli(key, _chance_up(state, numbers))
    return state | {"n": jnp.maximum(state["n"] + 2 * up - 1, 0)}


def _rates(state: Any, numbers: Any) -> jax.Array:
    up = _chance_up(state, numbers)
    return jnp.array([up, (1 - up) * (state["n"] > 0)])


def _jump(state: Any, event: jax.Array, numbers: Any) -> Any:
    return state | {"n": state["n"] + 1 - 2 * event}


def length(state: Any) -> Any:
    """The queue's length."""
    return state["n"]


def queue(rarity: float, start: str, usual: float, odd: float, jumps: bool = False) -> Any:
    """It grows with the ``usual`` chance; or, after a rare start, with the ``odd`` one."""
    cut = 0.5 if "branch" in start else float(stats.norm.isf(rarity))
    numbers = {"chance": rarity, "cut": cut, "usual": usual, "odd": odd}
    first = {
        "branch": _branch,
        "tail": _tail,
        "branch law": {"n": 1, "mark": stats.bernoulli(rarity)},
        "tail law": {"n": 1, "mark": stats.norm()},
    }[start]
    if jumps:
        return rare.JumpProcess(first, _rates, _jump, numbers)
    return rare.Chain(first, _step, numbers)


def overflow(rarity: float, start: str, jumps: bool = False) -> Case:
    """The chance of 20 before 0."""
    odds, model = np.array([0.85 / 0.15, 0.55 / 0.45]), queue(rarity, start, 0.15, 0.45, jumps)
    ask = functools.partial(rare.hitting_probability, chain=model, coordinate=length, before=0)
    return functools.partial(ask, at_least=20), (odds - 1) / (odds**20 - 1) @ [1 - rarity, rarity]


def share(rarity: float, start: str) -> Case:
    """The share of time with 20 or more."""
    model, loads = queue(rarity, start, 0.2, 0.45), np.array([0.25, 0.45 / 0.55])
    ask = functools.partial(rare.steady_state_probability, chain=model, coordinate=length)
    return functools.partial(ask, at_least=20), loads**20 @ [1 - rarity, rarity]


def wait(rarity: float, start: str) -> Case:
    """The mean steps to 24."""
    ups, rises = np.array([0.6, 0.25]), [np.zeros(2)]
    for _ in range(24):
        rises.append((1 + (1 - ups) * rises[-1]) / ups)
    ask = functools.partial(rare.mean_hitting_time, chain=queue(rarity, start, 0.6, 0.25))
    return functools.partial(ask, coordinate=length, at_least=24), sum(rises[2:]) @ [
        1 - rarity,
        rarity,
    ]


def _decay(key: jax.Array, x: jax.Array) -> jax.Array:
    return _DECAY * x + _NOISE * jax.random.normal(key)


def _fading(start: str) -> rare.Chain:
    return rare.Chain(stats.norm() if "law" in start else _normal, _decay)


def _normal(key: jax.Array) -> jax.Array:
    return jax.random.normal(key)


def still_high(rarity: float, start: str) -> Case:
    """The chance that a fading signal is high after 5 steps, mostly since it began so."""
    spread = np.sqrt(_DECAY**10 + _NOISE**2 * (1 - _DECAY**10) / (1 - _DECAY**2))
    beyond = jax.tree_util.Partial(jnp.less_equal, jnp.asarray(spread * stats.norm.isf(rarity)))
    ask = functools.partial(rare.path_expectation, chain=_fading(start), observable=beyond)
    return functools.partial(ask, steps=5), rarity


def ever_high(rarity: float, start: str) -> Case:
    """The chance that it is ever high within 5 steps, by quadrature."""
    level = float(stats.norm.isf(rarity))
    edges = np.linspace(level - 8, level, 2001)
    middles, truth = (edges[1:] + edges[:-1]) / 2, rarity
    masses, tails = (
        -np.diff(stats.norm.sf(edges)),
        stats.norm.sf(edges, _DECAY * middles[:, None], _NOISE),
    )
    for _ in range(5):
        masses, truth = masses @ -np.diff(tails), truth + masses @ tails[:, -1]
    ask = functools.partial(rare.hitting_probability, chain=_fading(start), coordinate=jnp.asarray)
    return functools.partial(ask, at_least=level, horizon=5), truth


_EVERY, _TAILS = ("branch law", "tail law", "branch", "tail"), ("tail law", "tail")
CASES: dict[str, tuple[Callable[..., Case], tuple[str, ...]]] = {
    "overflow": (overflow, _EVERY),
    "jumps": (functools.partial(overflow, jumps=True), _EVERY),
    "share": (share, ("branch law", "branch")),
    "wait": (wait, ("branch law", "branch")),
    "still-high": (still_high, _TAILS),
    "ever-high": (ever_high, _TAILS),
}


def row(name: str, start: str, rarities: tuple[float, ...], runs: int) -> dict[str, Any]:
    """Errors are those of the runs that are ``ok``."""
    logs, errors, warned = [], [], set()
    for index, rarity in enumerate(rarities):
        ask, truth = CASES[name][0](rarity, start)
        for estimate in map(ask, range(index * runs, (index + 1) * runs)):
            if estimate.ok:
                logs.append(estimate.log_value - np.log(truth))
                errors.append(estimate.relative_error)
            else:
                warned.add(f"{estimate.status} at {rarity:g}")
    distances = np.abs(logs) / errors
    return {
        "question": name,
        "start": start,
        "ok": f"{len(logs)} of {runs * len(rarities)}",
        "covered": int((distances < 1.96).sum()),
        "error": Percent(np.sqrt(np.mean(np.square(logs))) if logs else np.nan),
        "worst, in s.e.": round(distances.max(initial=0), 1),
        "warnings": ", ".join(sorted(warned)),
    }


@click.command(help=__doc__)
@click.option("--case", "names", multiple=True, type=click.Choice(list(CASES)))
@click.option("--start", "starts", multiple=True, type=click.Choice(_EVERY))
@click.option("--rarity", "rarities", multiple=True, type=float, default=RARITIES)
@click.option("--runs", default=3, show_default=True)
def main(names: tuple[str, ...], starts: tuple[str, ...], rarities: Any, runs: int) -> None:
    warnings.simplefilter("ignore", rare.UntrustedWarning)
    pairs = itertools.product(names or CASES, starts or _EVERY)
    print_table(
        row(name, start, rarities, runs) for name, start in pairs if start in CASES[name][1]
    )


if __name__ == "__main__":
    main()
