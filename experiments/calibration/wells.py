"""Shares of time and mean times of bistable models, over sizes, asymmetries and starting wells.

The event lies in the tail of the lower well or of the upper one, so both wells always matter.
"""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import click
import jax.numpy as jnp
import numpy as np

import jaxrare as rare
from experiments.calibration import bistable
from experiments.calibration.chains import first
from experiments.reporting import Percent, print_table, quick_option

Case = tuple[Callable[..., rare.Estimate], Any, Any, float, float]


def _fewer(counts: Any) -> Any:
    return -counts[0]


def _schloegl(others: int, volumes: list[float], decays: list[float]) -> Iterator[Case]:
    for volume, decay, start in itertools.product(volumes, decays, (82, 563)):
        numbers = {"volume": volume, "decay": decay, "first": int(start * volume)}
        process, low, high = (
            bistable.schloegl(others, **numbers),
            int(40 * volume),
            int(700 * volume),
        )
        share, wait = (
            bistable.schloegl_share(high, **numbers),
            bistable.schloegl_time(low, **numbers),
        )
        yield rare.steady_state_probability, process, first, high, share
        yield rare.mean_hitting_time, process, _fewer, -low, wait


def _quartic() -> Iterator[Case]:
    for numbers in itertools.product((0.03, 0.045), (-0.05, 0.0, 0.05), (-1.0, 1.0)):
        chain, (share, wait) = bistable.quartic(*numbers), bistable.quartic_answers(*numbers, 1.45)
        yield rare.steady_state_probability, chain, jnp.asarray, 1.45, share
        yield rare.mean_hitting_time, chain, jnp.asarray, 1.45, wait


def _three_wells() -> Iterator[Case]:
    for noise, start in itertools.product((0.025, 0.035), (-1.0, 0.0)):
        chain, answers = bistable.three_wells(noise, start), bistable.three_wells_answers
        share, wait = answers(noise, 1.2, start)
        yield rare.steady_state_probability, chain, jnp.asarray, 1.2, share
        yield rare.mean_hitting_time, chain, jnp.asarray, 1.2, wait


SWEEPS: dict[str, Callable[[], Iterator[Case]]] = {
    "solved": lambda: _schloegl(0, [0.25, 0.5, 1, 2, 4, 8, 16], [3.3, 3.4, 3.5, 3.6, 3.7]),
    "too-large": lambda: _schloegl(3, [0.15], [3.45, 3.6]),
    "too-large-and-deep": lambda: _schloegl(3, [0.35], [3.5]),
    "chain": _quartic,
    "three-wells": _three_wells,
}


def row(name: str, most: int | None = None) -> dict[str, Any]:
    """One run of each case. Errors and coverage are among the runs that are ok."""
    began, found, warned = time.process_time(), [], []
    for seed, (ask, model, coordinate, level, truth) in enumerate(SWEEPS[name]()):
        if seed == most:
            break
        with warnings.catch_warnings(action="ignore", category=rare.UntrustedWarning):
            estimate = ask(seed, model, coordinate, at_least=level)
        low, high = estimate.interval()
        if estimate.ok:
            found.append((estimate.value / truth - 1, low <= truth <= high))
        else:
            warned.append(str(estimate.status))
    errors, held = np.reshape(found, (-1, 2)).T
    return {
        "sweep": name,
        "cases": len(found) + len(warned),
        "ok": len(found),
        "covered": int(held.sum()),
        "real error": Percent(np.sqrt(np.mean(errors**2))),
        "worst": Percent(abs(errors).max(initial=0)),
        "warnings": ", ".join(sorted(set(warned))),
        "seconds": round(time.process_time() - began),
    }


@click.command(help=__doc__)
@click.option("--sweep", "names", multiple=True, type=click.Choice([*SWEEPS]))
@quick_option
def main(names: tuple[str, ...], quick: bool) -> None:
    """Print the chosen rows, or all of them."""
    print_table([row("solved", 8)] if quick else (row(name) for name in names or SWEEPS))


if __name__ == "__main__":
    main()
