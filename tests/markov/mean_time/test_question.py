import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as rare
from experiments.calibration import chains, double_well
from jaxrare import Status
from tests.checks import assert_near

UP = 1 / 3


def steps_to(top, up=UP, **options):
    return rare.mean_hitting_time(0, chains.queue(up), jnp.asarray, at_least=top, **options)


def exact_steps(top, up=UP):
    """From 1. The mean time of each rise follows from that of the one below."""
    rises = [1 / up]
    while len(rises) < top:
        rises.append((1 + (1 - up) * rises[-1]) / up)
    return sum(rises[1:])


@pytest.mark.parametrize(("top", "up"), [(2, UP), (6, UP), (500, 0.9)])
def test_plain_paths_count_steps_to_a_common_target(top, up):
    estimate = steps_to(top, up)
    assert_near(estimate, exact_steps(top, up))
    assert estimate.relative_error < 0.02 and "levels" not in estimate.details


def test_a_rare_target_is_split_for(tmp_path):
    steps_to(20).save(tmp_path / "time")
    estimate = rare.Estimate.load(tmp_path / "time")
    assert_near(estimate, exact_steps(20))
    assert estimate.relative_error < 0.08 and len(estimate.details["levels"]) > 3
    assert estimate.details["replicas"] == pytest.approx([estimate.value], rel=1e-5)


def test_a_double_well_that_the_coordinate_describes_badly():
    estimate = rare.mean_hitting_time(0, double_well.chain(0.07), double_well.height, at_least=1)
    assert_near(estimate, double_well.mean_steps(0.07, cells=12))
    # The other well is the target, so there is only one to weigh.
    assert "wells" not in estimate.details and estimate.relative_error < 0.08


@pytest.mark.parametrize(
    ("question", "status"),
    [
        (lambda: steps_to(1), Status.STARTS_IN_TARGET),
        (lambda: steps_to(1000), Status.PILOT_DIED),
        (lambda: steps_to(20, max_evaluations=100_000), Status.EVALUATION_LIMIT),
    ],
)
def test_trouble_gets_a_status(question, status):
    with pytest.warns(rare.UntrustedWarning):
        estimate = question()
    assert (estimate.status, estimate.interval()) == (status, (0, np.inf))


def test_it_is_refused_under_jit():
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(steps_to)(5)
