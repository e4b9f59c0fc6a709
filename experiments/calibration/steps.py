"""Derivatives through a step that is as rare as 1e-1 to 1e-9, against closed forms.

The score is a normal, plus a height beyond a slanted plane of the other inputs. The derivative is
in that plane's distance, which some scores also add.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import click
import jax
import numpy as np
from scipy import optimize, stats

import jaxrare as rare
from experiments.reporting import Percent, print_table, quick_option

N = stats.norm
_TAIL, _FAR_OFF = 1e-3, 0.2


@dataclasses.dataclass(frozen=True)
class Case:
    """A question about ``spread * normal + height * step + slope * distance``.

    Attributes:
        ask: Given a key, the model and the step's usual chance.
        exact: The answer with no slope, given the step's chance, its height and its usual chance.
        height: Given the distance.
    """

    ask: Callable[..., Any]
    exact: Callable[[float, float, float], float]
    height: Callable[[float], float]
    slope: float = 0.0
    spread: float = 1.0

    def ratio(self, seed: int, base: rare.Model, chance: float) -> tuple[float, bool]:
        """One derivative over the truth, and whether it came with a warning."""
        distance = N.isf(chance)
        height = self.height(distance)
        low, high = (self.exact(N.sf(distance + h), height, chance) for h in (-1e-3, 1e-3))

        def answer(distance: Any) -> Any:
            model = base.with_params((distance, height, self.slope, self.spread))
            return self.ask(seed, model, chance)

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = float(jax.grad(answer)(distance))
        return found / (self.slope + (high - low) / 2e-3), bool(caught)


def _tail(level: float, chance: float, height: float) -> float:
    return (1 - chance) * N.sf(level) + chance * N.sf(level - height)


def _quantile(chance: float, height: float, tail: float) -> float:
    return optimize.brentq(lambda q: _tail(q, chance, height) / tail - 1, -9, 9, xtol=1e-13)


def _shortfall(chance: float, height: float, tail: float) -> float:
    level = optimize.brentq(lambda q: _tail(q, chance, height) / tail - 1, -9, height + 9)
    gaps, shares = level - np.array([0, height]), np.array([1 - chance, chance])
    return level + shares @ (N.pdf(gaps) - gaps * N.sf(gaps)) / tail


def _mean(key: int, model: rare.Model, _: float) -> Any:
    return rare.mean(key, model).value


# Where a step is said to be minor, it holds a thousandth to a few hundredths of the integral.
CASES = {
    "mean": Case(_mean, lambda p, height, _: p * height, lambda z: 3 / N.pdf(z), slope=1),
    "mean, minor step": Case(
        _mean, lambda p, height, _: p * height, lambda z: 3 / N.pdf(z), slope=1, spread=1000
    ),
    "probability": Case(
        lambda key, model, p: rare.probability(key, model, above=N.isf(p)).log_value,
        lambda p, height, usual: np.log(_tail(N.isf(usual), p, height)),
        lambda z: z + 1,
    ),
    "probability, minor step": Case(
        lambda key, model, p: rare.probability(key, model, above=N.isf(p)).log_value,
        lambda p, height, usual: np.log(_tail(N.isf(usual), p, height)),
        lambda z: z / 2,
    ),
    "quantile": Case(
        lambda key, model, p: rare.quantile(key, model, tail=2 * p).value,
        lambda p, height, usual: _quantile(p, height, 2 * usual),
        lambda z: z + 1,
    ),
    "shortfall": Case(
        lambda key, model, _: rare.mean(key, model, tail=_TAIL).value,
        lambda p, height, _: _shortfall(p, height, _TAIL),
        lambda z: 4 + _TAIL / N.pdf(z),
        slope=0.2,
    ),
    "evidence": Case(
        lambda key, model, _: rare.evidence(key, model).log_value,
        lambda p, height, _: np.log1p(p * np.expm1(height)),
        lambda z: np.log1p(0.3 / N.sf(z)),
        slope=0.1,
    ),
}


def model_of(inputs: int) -> rare.Model:
    """Its params are the distance, the height, the slope and the spread."""

    def score(u: Any, numbers: Any) -> Any:
        distance, height, slope, spread = numbers
        beyond = u[1:].sum() / (inputs - 1) ** 0.5 > distance
        return spread * u[0] + height * beyond + slope * distance

    return rare.Model(score, inputs, params=(0.0,) * 4)


def rows(names: list[str], inputs: int, powers: range, runs: int) -> Iterator[dict[str, Any]]:
    """The errors are those of the runs that did not warn."""
    model = model_of(inputs)
    for name in names:
        seeds = [(100 * power + run, 10.0**-power) for power in powers for run in range(runs)]
        ratios, warned = np.transpose([CASES[name].ratio(seed, model, p) for seed, p in seeds])
        errors = abs(ratios[warned == 0] - 1)
        yield {
            "question": name,
            "runs": len(ratios),
            "warned": int(warned.sum()),
            "error": Percent(np.sqrt(np.mean(errors**2))),
            "worst": Percent(errors.max(initial=0)),
            "over 20% off": int(np.sum(~(errors <= _FAR_OFF))),
        }


@click.command(help=__doc__)
@click.option("--runs", default=2, show_default=True, help="For each power of ten.")
@click.option("--inputs", default=10, show_default=True)
@click.option("--case", "names", multiple=True, type=click.Choice(list(CASES)))
@quick_option
def main(runs: int, inputs: int, names: tuple[str, ...], quick: bool) -> Any:
    if quick:
        return print_table(rows(["mean"], 2, range(6, 7), 1))
    return print_table(rows(list(names or CASES), inputs, range(1, 10), runs))


if __name__ == "__main__":
    main()
