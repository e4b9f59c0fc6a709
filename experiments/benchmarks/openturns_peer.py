"""OpenTURNS' three methods on a symbolic function. Some never end, so each run is a process's."""

import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import openturns as ot

BLOCK = 1000


def _sized(algorithm: Any, draws: int) -> Any:
    algorithm.setMaximumOuterSampling(draws // BLOCK)
    algorithm.setBlockSize(BLOCK)
    return algorithm


def _form_and_draws(event: Any) -> Any:
    """Abdo and Rackwitz's search from a random start, then a unit normal on its point."""
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(event.getAntecedent().getRealization())
    form = ot.FORM(solver, event)
    form.run()
    algorithm = _sized(ot.PostAnalyticalImportanceSampling(form.getResult()), 10_000)
    algorithm.setMaximumCoefficientOfVariation(0)
    return algorithm


METHODS: dict[str, Callable[[Any], Any]] = {
    "subset": lambda event: _sized(ot.SubsetSampling(event), 10_000),
    "FORM and draws": _form_and_draws,
    "cross-entropy": lambda event: _sized(
        ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.25), 5000
    ),
}


def serve(
    pipe: Connection, method: str, formula: str, inputs: int, limit: dict[str, float]
) -> None:
    """For each seed that arrives, send back the estimate, the calls and the seconds."""
    ot.Log.Show(ot.Log.NONE)
    ((side, level),) = limit.items()
    function = ot.SymbolicFunction([f"x{i}" for i in range(inputs)], [formula])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(inputs)))
    event = ot.ThresholdEvent(output, ot.Greater() if side == "above" else ot.Less(), level)

    def calls() -> int:
        return function.getEvaluationCallsNumber() + 3 * function.getGradientCallsNumber()

    pipe.send("ready")
    for seed in iter(pipe.recv, None):
        ot.RandomGenerator.SetSeed(seed)
        before, began = calls(), time.perf_counter()
        try:
            algorithm = METHODS[method](event)
            algorithm.run()
            value = algorithm.getResult().getProbabilityEstimate()
        except Exception:
            value = 0.0
        pipe.send((value, calls() - before, time.perf_counter() - began))
