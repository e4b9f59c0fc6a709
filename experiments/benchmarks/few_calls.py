"""Outside scores on a small budget, beside OpenTURNS' FORM with importance sampling."""

import time
from collections.abc import Iterator
from typing import Any

import click
import jax
import numpy as np

import jaxrare as rare
from experiments.calibration.misleading import MISLEADING
from experiments.calibration.reliability import PROBLEMS
from experiments.reporting import Calibration, Percent, print_table


def _problem(name: str) -> tuple[Any, int, float]:
    """A margin of standard normals that is negative on failure, their number, and the truth."""
    if name in PROBLEMS:
        score, inputs, truth = PROBLEMS[name]
        model, sign, limit = rare.Model(score, inputs), 1, 0
    else:
        event = MISLEADING[name]
        model, sign, limit, truth = event.model, -1, event.limit["above"], event.truth
    scores = jax.jit(lambda u: sign * (model.evaluate(u[None], np.ones(1, bool))[0][0] - limit))
    return scores, model.dimension, truth


def _by_form(margin: Any, inputs: int, calls: int, seed: int) -> float:
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    function, law = ot.PythonFunction(inputs, 1, lambda u: [margin(np.array(u))]), ot.Normal(inputs)
    function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-4, function.getEvaluation()))
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(law)), ot.Less(), 0
    )
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(np.full(inputs, 0.01))
    solver.setCheckStatus(False)
    solver.setMaximumIterationNumber(max(calls // (4 * inputs + 4), 1))
    form = ot.FORM(solver, event)
    try:
        form.run()
    except (RuntimeError, TypeError):
        return 0.0
    sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
    sampling.setMaximumCoefficientOfVariation(0.0)
    sampling.setMaximumOuterSampling(max(calls - function.getEvaluationCallsNumber(), 10))
    sampling.run()
    return sampling.getResult().getProbabilityEstimate()


def rows(names: list[str], runs: int, calls: int, peer: bool) -> Iterator[dict[str, Any]]:
    """A row for each problem."""
    for name in names:
        with jax.enable_x64():
            scores, inputs, truth = _problem(name)

        def margin(normals: np.ndarray, scores: Any = scores) -> float:
            with jax.enable_x64():
                return float(scores(normals))

        model, began = rare.Model(rare.external(margin), inputs), time.process_time()
        study = Calibration.of(
            lambda seed, m=model: rare.probability(seed, m, below=0, max_evaluations=calls),
            truth,
            runs,
        )
        row = {
            "problem": name,
            "real error": Percent(np.sqrt(np.mean((study.ratios - 1) ** 2))),
            "reported error": Percent(np.median([e.relative_error for e in study.estimates])),
            "ok": sum(estimate.ok for estimate in study.estimates),
            "ok and missed": study.cost()["ok and missed"],
            "CPU seconds": (time.process_time() - began) / runs,
        }
        if peer:
            values = np.array([_by_form(margin, inputs, calls, seed) for seed in range(40)])
            row["FORM's error"] = Percent(np.sqrt(np.mean((values / truth - 1) ** 2)))
        yield row


@click.command(help=__doc__)
@click.option("--runs", default=40, show_default=True)
@click.option("--calls", default=200, show_default=True)
@click.option("--problem", "names", multiple=True, help="Of the reliability set, or misleading.")
@click.option("--peer/--no-peer", default=True)
def main(runs: int, calls: int, names: tuple[str, ...], peer: bool) -> Any:
    return print_table(rows(list(names or PROBLEMS), runs, calls, peer))


if __name__ == "__main__":
    main()
