"""The attempts at a question share one budget, one deadline and one checkpoint."""

import signal
import time

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from jaxrare.integrals import plan
from jaxrare.runtime.checkpoint import Checkpoint
from jaxrare.runtime.run import Run
from tests import beam, toy
from tests.checks import assert_near
from tests.released.runs import STORED_RUNS
from tests.runtime.test_sharing import traced_names

BAND = rare.Model(lambda u: abs(u[0]), 2)


@pytest.fixture
def made(monkeypatch):
    """The attempt and the evaluations of every stage."""
    stages, stage = [], Run.stage

    def counted(run, *arguments, **options):
        result = stage(run, *arguments, **options)
        stages.append((run.attempts, int(result.pooled.evaluations.exact())))
        return result

    monkeypatch.setattr(Run, "stage", counted)
    return stages


@pytest.mark.parametrize(
    "name", ["probability", "quantile", "mean", "shortfall", "evidence", "given"]
)
def test_a_run_that_is_broken_again_and_again_equals_an_unbroken_one(name, tmp_path, monkeypatch):
    ask, breaks = STORED_RUNS[name].ask, 0
    unbroken, save, seen = ask(), Checkpoint.save, set()

    def interrupt_once_in_each_stage(checkpoint, stage, *rest):
        save(checkpoint, stage, *rest)
        if (checkpoint.name, stage) not in seen:
            seen.add((checkpoint.name, stage))
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Checkpoint, "save", interrupt_once_in_each_stage)
    for breaks in range(20):  # noqa: B007
        try:
            resumed = ask(checkpoint=tmp_path / "run.npz")
            break
        except KeyboardInterrupt:
            pass
    assert breaks >= 4
    beam.assert_same(resumed, unbroken)


def test_a_checkpoint_keeps_every_attempt_and_changes_none(tmp_path, made, monkeypatch):
    whole = rare.probability(0, BAND, below=1e-9)
    assert made[-1][0] > 0 and sum(calls for _, calls in made) == whole.evaluations
    file = tmp_path / "run.npz"
    beam.assert_same(rare.probability(0, BAND, below=1e-9, checkpoint=file), whole)
    assert {"", "1"} <= Checkpoint.open(file, None).sections.keys()
    saves = toy.after_each_save(lambda _: None, monkeypatch.setattr)
    beam.assert_same(rare.probability(0, BAND, below=1e-9, checkpoint=file), whole)
    assert not saves


def test_a_failed_attempt_in_float32_is_charged(made):
    """The root is NaN where float32 has lost the small term."""
    model = rare.Model(
        lambda u: u[0] + 1e-6 * jnp.sqrt(jnp.log1p(u[0] ** 2) - jnp.log(1 + u[0] ** 2) + 1e-12), 2
    )
    estimate = rare.probability(0, model, above=4.0, max_evaluations=100_000)
    assert_near(estimate, stats.norm.sf(4))
    assert estimate.details["precision"] == "float64" and made[0][0] == 0 < made[-1][0]
    assert sum(calls for _, calls in made) == estimate.evaluations <= 100_000


def test_no_stage_of_a_shortfall_begins_after_max_seconds(made, monkeypatch):
    clock, stage = time.monotonic, Run.stage

    def then_late(run, *arguments, **options):
        result = stage(run, *arguments, **options)
        monkeypatch.setattr(time, "monotonic", lambda: clock() + 1e6)
        return result

    monkeypatch.setattr(Run, "stage", then_late)
    with pytest.warns(rare.UntrustedWarning, match="time_limit"):
        STORED_RUNS["shortfall"].ask(max_seconds=1e5)
    assert len(made) == 2


def test_another_threshold_given_data_compiles_nothing():
    beam.failure(given=beam.MODEL)
    with traced_names() as names:
        estimate = beam.failure(1, given=beam.MODEL, below=0.1)
    assert_near(estimate, beam.MARGIN.cdf(0.1 - beam.MARGIN.var()))
    assert not names


def test_a_fine_error_is_reached_by_more_effort_where_draws_cannot(made, monkeypatch):
    monkeypatch.setattr(plan, "_TOLERATED", np.inf)
    estimate = rare.probability(0, BAND, below=1e-9, relative_error=0.005)
    assert_near(estimate, 2e-9 * stats.norm.pdf(0))
    assert estimate.relative_error <= 0.005 and made[-1][0] > 0


def test_a_small_budget_that_is_raised_gets_walks(tmp_path):
    def ask(**limits):
        return beam.failure(walks=None, checkpoint=tmp_path / "run", **limits)

    small, large = ask(max_evaluations=5000), ask()
    assert_near(large, beam.TRUTH)
    assert large.relative_error < small.relative_error / 4 and "levels" in large.details
    beam.assert_same(ask(), large)
