"""Systems with hundreds of ways to fail, and means beyond a threshold."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import linalg, stats

import jaxrare as rare
from experiments.reporting import Calibration, print_table, quick_option


def oscillator(steps: int = 500, hardening: float = 0.0) -> rare.Model:
    """The largest swing in 15 periods under white noise, at 2% damping.

    The unit is the linear oscillator's deviation at the end. ``hardening`` adds Duffing's cubic.
    """
    span = 15 / steps
    turn = linalg.expm(span * np.array([[0, 1], [-4 * np.pi**2, -0.08 * np.pi]]))
    echoes = [np.linalg.matrix_power(turn, k + 1)[0, 1] for k in range(steps)]
    gain, pull = 1 / np.linalg.norm(echoes), 4 * np.pi**2 * hardening * span

    def step(state: tuple[Array, Array], noise: Array) -> Any:
        place, speed = state
        speed += gain * noise - pull * place**3
        place, speed = (row[0] * place + row[1] * speed for row in turn.tolist())
        return (place, speed), abs(place)

    return rare.Model(lambda u: jax.lax.scan(step, (0.0, 0.0), u)[1].max(), steps)


def golay() -> rare.Model:
    """The lead of the best wrong word of the (23, 12) code, on a Gaussian channel."""
    generator = np.pad([1, 0, 1, 0, 1, 1, 1, 0, 0, 0, 1, 1], (0, 11))
    messages = np.array(list(itertools.product([0, 1], repeat=12)))[1:]
    words = jnp.asarray(messages @ linalg.circulant(generator).T[:12] % 2, float)
    return rare.Model(lambda u: jnp.max(words @ (0.42 * u - 1)), 23)


def network(chance: float = 1e-4) -> rare.Model:
    """Whether two opposite corners of a dodecahedron are cut apart when its links fail."""
    ring = np.arange(10)
    ends = np.stack([np.r_[ring, ring, ring + 10], np.r_[ring + 1, ring, ring + 2] % 10])
    ends[1, 10:] += 10
    links = np.array([np.flatnonzero((ends == node).any(0)) for node in range(20)])
    neighbours = ends.sum(0)[links] - np.arange(20)[:, None]

    def apart(down: Array) -> Array:
        def spread(_: Any, reached: Array) -> Array:
            return reached | (reached[neighbours] & (down[links] == 0)).any(1)

        return ~jax.lax.fori_loop(0, 19, spread, jnp.arange(20) == 0)[5]

    return rare.Model(apart, stats.bernoulli(np.full(30, chance)))


def fault_tree(trains: int = 25) -> rare.Model:
    """Three of a train's four parts fail, or both of two common ones."""
    parts, common = stats.bernoulli(np.full((trains, 4), 2e-4)), stats.bernoulli([2e-5, 2e-5])
    return rare.Model(
        lambda x: (x["parts"].sum(1) >= 3).any() | x["common"].all(),
        {"parts": parts, "common": common},
    )


def fault_tree_truth(trains: int = 25) -> float:
    """Its cut sets are so rare that their chances add."""
    return trains * stats.binom.sf(2, 4, 2e-4) + 4e-10


_CAPACITIES, _OUTAGES = np.repeat([40.0, 25.0, 10.0], 8), np.repeat([1e-3, 2e-3, 4e-3], 8)


def grid() -> rare.Model:
    """Demand less the capacity of the 24 generators that have not tripped."""
    inputs = {"tripped": stats.bernoulli(_OUTAGES), "demand": stats.norm(np.full(4, 110.0), 9)}
    return rare.Model(lambda x: x["demand"].sum() - (1 - x["tripped"]) @ _CAPACITIES, inputs)


def _grid_truth() -> float:
    lost = np.array(list(itertools.product(range(9), repeat=3)))
    chances = stats.binom.pmf(lost, 8, _OUTAGES[::8]).prod(1)
    return chances @ stats.norm.sf((8 - lost) @ _CAPACITIES[::8], 440, 18)


def hidden_failure() -> rare.Model:
    """Each of 20 lines fails if both its valves stick, unless its fuse has blown as well."""
    inputs = {
        "valves": stats.bernoulli(np.full((20, 2), 1e-4)),
        "fuses": stats.bernoulli(np.geomspace(1e-3, 0.6, 20)),
    }
    return rare.Model(lambda x: (x["valves"].all(1) & (x["fuses"] == 0)).any(), inputs)


def claims() -> rare.Model:
    """The sum of 100 claims with an infinite variance."""
    return rare.Model(jnp.sum, stats.lomax(np.full(100, 1.5)))


def portfolio() -> rare.Model:
    """The defaults among 5 sectors of 20 firms, each with a chance of 1%."""

    def defaults(u: Array) -> Array:
        market, sectors, own = u[0], u[1:6, None], u[6:].reshape(5, 20)
        return jnp.sum(0.3 * market + 0.6 * sectors + 0.55**0.5 * own > stats.norm.isf(0.01))

    return rare.Model(defaults, 106)


def _case(question: Any, build: Callable[[], rare.Model], truth: float, **limit: Any) -> Any:
    model = functools.cache(build)
    return lambda seed, **options: question(seed, model(), **limit, **options), truth


_chance, _mean = (functools.partial(_case, question) for question in (rare.probability, rare.mean))
_tail = stats.norm.sf
# The first two truths are from Au and Beck's sampler, good to 0.35% and 0.04%.
SYSTEMS = {
    "oscillator": _chance(oscillator, 8.516e-7, above=5.6),
    "Golay code": _chance(golay, 4.158e-8, above=0.0),
    "100 claims": _chance(claims, 8.9448e-9, above=5e6),
    "network": _chance(network, 2.0006e-12, above=0),
    "fault tree": _chance(fault_tree, fault_tree_truth(), above=0),
    "least of 8": _chance(lambda: rare.Model(jnp.min, 8), _tail(1.5) ** 8, above=1.5),
    "rank sum": _chance(
        lambda: rare.Model(lambda u: jax.lax.top_k(u, 15)[1].sum(), 200), 1.71872e-11, at_least=2700
    ),
    "power grid": _chance(grid, _grid_truth(), above=0),
    # This truth is from 30 replicas of method="splitting", good to 1.1%.
    "Duffing": _chance(lambda: oscillator(250, 0.05), 8.88e-5, above=4.0),
    "hidden failure": _chance(
        hidden_failure, 1e-8 * (1 - np.geomspace(1e-3, 0.6, 20)).sum(), above=0
    ),
    "shortfall of a normal": _mean(
        lambda: rare.Model(lambda u: u.sum() / 20**0.5, 20),
        stats.norm.pdf(6) / _tail(6),
        tail=_tail(6),
    ),
    "shortfall of a portfolio": _mean(portfolio, 32.42222, tail=1e-5),
    "portfolio beyond 30": _mean(portfolio, 33.64439, above=30),
}


def rows(names: list[str], runs: int) -> Iterator[dict[str, Any]]:
    """A row of the table for each system. The first call, which compiles, is not timed."""
    for name in names:
        (ask, truth), seconds = SYSTEMS[name], []

        def timed(seed: int, ask: Any = ask, seconds: Any = seconds) -> rare.Estimate:
            began, estimate = time.process_time(), ask(seed)
            seconds.append(time.process_time() - began)
            return estimate

        study = Calibration.of(timed, truth, runs)
        yield {"system": name, **study.row(), **study.cost(), "CPU seconds": np.median(seconds[1:])}


@click.command(help=__doc__)
@click.option("--runs", default=40, show_default=True)
@click.option("--system", "names", multiple=True, type=click.Choice(list(SYSTEMS)))
@quick_option
def main(runs: int, names: tuple[str, ...], quick: bool) -> Any:
    return print_table(rows(["power grid"], 3) if quick else rows(list(names or SYSTEMS), runs))


if __name__ == "__main__":
    main()
