"""Default ``probability`` beside OpenTURNS' subset sampling at its best settings."""

from collections.abc import Iterator
from typing import Any

import click
import openturns as ot

from experiments.benchmarks.timing import Run, Timing, first_call_seconds
from experiments.calibration.events import EVENTS, Event
from experiments.reporting import print_table


def _sum(inputs: int) -> str:
    return f"({' + '.join(f'x{i}' for i in range(inputs))}) / sqrt({inputs})"


FORMULAS = {
    "s > 6": _sum(20),
    "s > 6, 100 inputs": _sum(100),
    "four-branch": "min(3 + 0.1*(x0 - x1)^2 - abs(x0 + x1)/sqrt(2), 7/sqrt(2) - abs(x0 - x1))",
}


def openturns_run(event: Event, formula: str) -> Run:
    """A symbolic function, 10,000 samples a level and blocks of 1000."""
    inputs = event.model.dimension
    function = ot.SymbolicFunction([f"x{i}" for i in range(inputs)], [formula])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(inputs)))
    ((side, level),) = event.limit.items()
    failure = ot.ThresholdEvent(output, ot.Greater() if side == "above" else ot.Less(), level)

    def run(seed: int) -> tuple[float, float]:
        ot.RandomGenerator.SetSeed(seed)
        calls = function.getEvaluationCallsNumber()
        algorithm = ot.SubsetSampling(failure)
        algorithm.setMaximumOuterSampling(10)
        algorithm.setBlockSize(1000)
        algorithm.run()
        value = algorithm.getResult().getProbabilityEstimate()
        return value / event.truth - 1, function.getEvaluationCallsNumber() - calls

    return run


def jaxrare_run(event: Event) -> Run:
    """Default settings, with the curve and samples read back."""

    def run(seed: int) -> tuple[float, float]:
        estimate = event.estimate(seed)
        return estimate.value / event.truth - 1, estimate.evaluations

    return run


def rows(names: list[str], runs: int) -> Iterator[dict[str, Any]]:
    """Both tools on each event."""
    for name in names:
        first = first_call_seconds(
            "from experiments.calibration.events import EVENTS", f"EVENTS[{name!r}].estimate(0)"
        )
        ours = Timing.of(jaxrare_run(EVENTS[name]), runs)
        yield {"event": name, "tool": "jaxrare", **ours.row(), "ratio": 1, "first call, s": first}
        peer = Timing.of(openturns_run(EVENTS[name], FORMULAS[name]), runs)
        ratio = peer.times_ours(ours)
        yield {
            "event": name,
            "tool": "OpenTURNS",
            **peer.row(),
            "ratio": ratio,
            "first call, s": "",
        }


@click.command(help=__doc__)
@click.option("--runs", default=200, show_default=True)
@click.option("--event", "names", multiple=True, type=click.Choice(list(FORMULAS)))
def main(runs: int, names: tuple[str, ...]) -> None:
    print_table(rows(list(names or FORMULAS), runs))


if __name__ == "__main__":
    main()
