"""OpenTURNS' three methods, on a model's own score of standard normals, compiled beforehand."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import openturns as ot

from experiments.benchmarks.user_cases import Failure
from jaxrare.models.widening import widened

_BLOCK = 1000


def _sized(algorithm: Any, draws: float) -> Any:
    algorithm.setMaximumOuterSampling(max(round(draws / _BLOCK), 1))
    algorithm.setBlockSize(_BLOCK)
    return algorithm


def _form(event: Any, calls: int, decades: int) -> Any:
    """Abdo and Rackwitz's search from a random start, then a unit normal on its point."""
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(event.getAntecedent().getRealization())
    form = ot.FORM(solver, event)
    form.run()
    left = calls - event.getFunction().getEvaluationCallsNumber()
    algorithm = _sized(ot.PostAnalyticalImportanceSampling(form.getResult()), left)
    algorithm.setMaximumCoefficientOfVariation(0)
    return algorithm


# Each is told how many decades deep the event lies, so that it spends about the given calls.
METHODS: dict[str, Callable[[Any, int, int], Any]] = {
    "FORM": _form,
    "subset": lambda event, calls, decades: _sized(ot.SubsetSampling(event), calls / decades),
    "cross-entropy": lambda event, calls, decades: _sized(
        ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.25), calls / decades
    ),
}


def prepare(case: Failure, method: str, calls: int) -> Callable[[int], tuple[float, float]]:
    """A function of a seed that returns the estimate, which is 0 if the method fails, and calls."""
    ot.Log.Show(ot.Log.NONE)
    jax.config.update("jax_enable_x64", True)
    model, made = widened(case.build()), []
    compiled = jax.jit(lambda u: model.evaluate(u, np.ones(len(u), bool))[0])

    def scores(sample: Any) -> np.ndarray:
        made.append(rows := len(normals := np.asarray(sample)))
        size = 1 if rows == 1 else _BLOCK
        blocks = np.resize(normals, (-(-rows // size), size, model.dimension))
        return np.concatenate([compiled(block) for block in blocks])[:rows, None]

    def run(seed: int) -> tuple[float, float]:
        ot.RandomGenerator.SetSeed(seed)
        made.clear()
        function = ot.PythonFunction(model.dimension, 1, func_sample=scores)
        output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(model.dimension)))
        event = ot.ThresholdEvent(output, ot.Greater(), case.above)
        try:
            algorithm = METHODS[method](event, calls, math.ceil(-math.log10(case.truth)))
            algorithm.run()
            return algorithm.getResult().getProbabilityEstimate(), sum(made)
        except Exception:
            return 0.0, sum(made)

    for rows in (1, 2):
        scores(np.zeros((rows, model.dimension)))
    return run
