"""Error, coverage and cost with learnt committors, on chains and jump processes with exact answers.

Every run makes its own pilots, and their steps are counted. Coverage is among the runs that are ok.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import click
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare as rare
from experiments.calibration import chains, double_well, processes
from experiments.calibration.processes import MOLECULES, REPAIR, TANDEM, second_queue, worst_kind
from experiments.reporting import Calibration, Percent, print_table, quick_option

Case = tuple[Callable[[int], rare.Estimate], float]

FIFTEEN_KINDS = processes.Repair(tuple(1e-4 * (1 + np.arange(15) / 10)))
FRAIL_KINDS = processes.Repair(tuple(1e-2 * (1 + np.arange(15) / 10)), parts=6)
TEMPERATURE = 0.07


def _case(question: Any, truth: float, chain: Any, coordinate: Any, **options: Any) -> Case:
    return functools.partial(question, chain=chain, coordinate=coordinate, **options), float(truth)


def _tandem(model: Any, **options: Any) -> Case:
    truth = TANDEM.committor(second_queue)
    return _case(rare.hitting_probability, truth, model, second_queue, **options)


def _breakdown() -> Case:
    lattice = REPAIR.lattice(failed=1)
    return _case(
        rare.hitting_probability, lattice.committor(worst_kind), lattice.process, worst_kind
    )


def _lifetime(system: processes.Repair) -> Case:
    process = system.lattice().process
    return _case(
        rare.mean_hitting_time, system.mean_time(), process, jnp.max, at_least=system.parts
    )


def _molecules() -> Case:
    truth, process = stats.poisson.sf(34, 10), MOLECULES.process
    return _case(rare.steady_state_probability, truth, process, chains.first, at_least=35)


def _escape() -> Case:
    truth, chain = double_well.mean_steps(TEMPERATURE), double_well.chain(TEMPERATURE)
    return _case(rare.mean_hitting_time, truth, chain, double_well.height, at_least=1)


CASES: dict[str, Callable[[], Case]] = {
    "queues-unlearnt": lambda: _tandem(TANDEM.jumps, learn=False),
    "queues-chain": lambda: _tandem(TANDEM.jumps),
    "queues-process": lambda: _tandem(TANDEM.process),
    "repair-probability": _breakdown,
    "repair-time": lambda: _lifetime(REPAIR),
    "molecules": _molecules,
    "fifteen-kinds": lambda: _lifetime(FIFTEEN_KINDS),
    "frail-kinds": lambda: _lifetime(FRAIL_KINDS),
    "double-well": _escape,
}


def row(name: str, runs: int) -> dict[str, Any]:
    """One case at default settings. Seconds are of CPU time, and the first run compiles."""
    (ask, truth), seconds = CASES[name](), []

    def timed(seed: int) -> rare.Estimate:
        began = time.process_time()
        estimate = ask(seed)
        seconds.append(time.process_time() - began)
        return estimate

    study = Calibration.of(timed, truth, runs)
    intervals = [estimate.interval() for estimate in study.estimates if estimate.ok]
    held = [low <= truth <= high for low, high in intervals]
    return {
        "case": name,
        "truth": truth,
        "runs": runs,
        "mean / truth": study.ratios.mean(),
        "real error": Percent(np.sqrt(np.mean((study.ratios - 1) ** 2))),
        "ok": Percent(len(held) / runs),
        "coverage": Percent(np.mean(held) if held else np.nan),
        "most steps": float(f"{max(estimate.evaluations for estimate in study.estimates):.2g}"),
        "seconds": float(f"{np.mean(seconds[1:]):.2g}"),
        "first run": float(f"{seconds[0]:.2g}"),
    }


@click.command(help=__doc__)
@click.option("--case", "names", multiple=True, type=click.Choice([*CASES]))
@click.option("--runs", default=100, show_default=True)
@quick_option
def main(names: tuple[str, ...], runs: int, quick: bool) -> None:
    """Print the chosen rows, or all of them."""
    print_table([row("repair-time", 10)] if quick else (row(name, runs) for name in names or CASES))


if __name__ == "__main__":
    main()
