"""OpenTURNS on a small budget. A margin takes rows of normals, and is negative on failure."""

from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot
from openturns import experimental

Margin = Callable[[np.ndarray], np.ndarray]


def _event(function: Any) -> Any:
    inputs = ot.RandomVector(ot.Normal(function.getInputDimension()))
    return ot.ThresholdEvent(ot.CompositeRandomVector(function, inputs), ot.Less(), 0)


def _function(margin: Margin, inputs: int, seed: int) -> Any:
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    return ot.PythonFunction(inputs, 1, lambda u: margin(np.array([u])))


def by_form(margin: Margin, inputs: int, calls: int, seed: int) -> float:
    """A search for the design point on half of the calls at most, and draws around it."""
    function = _function(margin, inputs, seed)
    function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-4, function.getEvaluation()))
    solver = ot.AbdoRackwitz(ot.NearestPointProblem(function, 0.0))
    solver.setStartingPoint(0.1 * np.array(ot.Normal(inputs).getRealization()))
    solver.setCheckStatus(False)
    solver.setMaximumIterationNumber(min(max(calls // (4 * inputs + 8), 1), 12))
    solver.run()
    centre = solver.getResult().getInputSample()[-1]
    experiment = ot.ImportanceSamplingExperiment(ot.Normal(centre, ot.CovarianceMatrix(inputs)))
    sampling = ot.ProbabilitySimulationAlgorithm(_event(function), experiment)
    sampling.setMaximumCoefficientOfVariation(0.0)
    sampling.setMaximumOuterSampling(max(calls - function.getEvaluationCallsNumber(), 10))
    sampling.run()
    return sampling.getResult().getProbabilityEstimate()


def by_kriging(margin: Margin, inputs: int, calls: int, seed: int) -> float:
    """Active learning by the U function on subset samples, until it stops or the calls run out.

    The last surrogate is then sampled with 200,000 points a level, which leaves an error of 1%.
    """
    function, first = _function(margin, inputs, seed), calls // 5
    design = ot.LHSExperiment(ot.JointDistribution([ot.Uniform(-4, 4)] * inputs), first).generate()
    kernel, trend = ot.MaternModel([2.0] * inputs, 2.5), ot.LinearBasisFactory(inputs).build()
    fitter = ot.GaussianProcessFitter(design, function(design), kernel, trend)
    learning = experimental.ActiveLearningReliabilityAlgorithm(
        fitter, _subsets(function, 2000), experimental.ActiveLearningUFunction(0.0, 2.0)
    )
    learning.setConvergenceCriterion(learning.ACTIVE_LEARNING)
    learning.setSimulationAlgorithmSeed(seed)
    learning.setMaximumIterations(calls - first)
    learning.run()
    last = _subsets(learning.getResult().getGprResult().getMetaModel(), 200_000)
    last.run()
    return last.getResult().getProbabilityEstimate()


def _subsets(function: Any, points: int) -> Any:
    sampling = ot.SubsetSampling(_event(function))
    sampling.setBlockSize(points // 10)
    sampling.setMaximumOuterSampling(10)
    return sampling


PEERS = {"FORM": by_form, "kriging": by_kriging}
