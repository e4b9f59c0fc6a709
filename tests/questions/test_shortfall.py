import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrare as rare
from experiments.reporting import Calibration
from tests.checks import assert_near

_SCORES = {
    "normal": lambda s: s,
    "steps": jnp.floor,
    "capped": lambda s: jnp.minimum(s, 3.0),
    "heavy": lambda s: jnp.exp(s**2 / 5) * (s > 0),
    "too heavy": lambda s: jnp.exp(s**2 / 1.6),
}


def _score(u, p):
    s = p["scale"] * u.sum() / 2**0.5
    hidden = jnp.where((u[0] - u[1]) / 2**0.5 > 5.5, 40.0, s)
    return jax.lax.select_n(p["kind"], *(score(s) for score in _SCORES.values()), hidden)


_MODEL = rare.Model(_score, 2, params={"kind": 0, "scale": 1.0})
tail = stats.norm.sf


def ask(name, seed=0, scale=1.0, **limit):
    model = _MODEL.with_params({"kind": [*_SCORES, "catastrophe"].index(name), "scale": scale})
    return rare.mean(seed, model, walks=4096, **limit)


def hazard(level):
    return stats.norm.pdf(level) / tail(level)


_STEPS = tail(np.arange(5, 12)).sum()


@pytest.mark.parametrize(
    ("name", "limit", "truth"),
    [
        ("normal", {"tail": tail(5)}, hazard(5)),
        ("normal", {"tail": 0.3, "lower": True}, -hazard(stats.norm.isf(0.3))),
        ("normal", {"below": -4.0}, -hazard(4)),
        # The quantile is the atom at 4, of which a part belongs to the worst 1e-6.
        ("steps", {"tail": 1e-6}, 4 + _STEPS / 1e-6),
        ("steps", {"at_least": 4}, 4 + _STEPS / tail(4)),
        ("heavy", {"tail": tail(4)}, tail(4 * 0.6**0.5) / 0.6**0.5 / tail(4)),
    ],
    ids=str,
)
def test_unbiased_and_honest(name, limit, truth):
    study = Calibration.of(lambda seed: ask(name, seed, **limit), truth, 8)
    row = study.row()
    assert abs(row["bias, in s.e."]) < 3.5 and row["warned"] == 0
    # The error allows for a piece that nothing has met, which counts where all else is exact.
    assert 0.5 < row["reported error"] / row["real error"] < 3


def test_above_leaves_out_the_atom_on_the_threshold():
    assert_near(ask("steps", above=3), 4 + _STEPS / tail(4))


def test_a_capped_score():
    assert_near(ask("capped", tail=1e-5), 3.0)
    with pytest.warns(rare.UntrustedWarning, match="not_reached"):
        assert ask("capped", above=3.0, patience=10**5).interval()[1] == np.inf


def test_a_catastrophe_that_the_walks_by_levels_miss_is_counted():
    """It has a fifth of the tail's probability, and more than half of its mean."""
    hidden, level = tail(5.5), stats.norm.isf(1e-7 - tail(5.5))
    assert_near(ask("catastrophe", tail=1e-7), (40 * hidden + stats.norm.pdf(level)) / 1e-7)
    beyond = (40 * hidden + stats.norm.pdf(5.2)) / (hidden + tail(5.2))
    assert_near(ask("catastrophe", above=5.2), beyond)


def test_an_infinite_mean_is_warned_of():
    with pytest.warns(rare.UntrustedWarning, match="infinite_mean"):
        ask("too heavy", tail=1e-4)


def test_derivatives():
    """The score is ``scale`` times a normal, so both means are homogeneous in it."""
    both = jax.value_and_grad(lambda a, t: ask("normal", 0, a, tail=t).value, (0, 1))
    (value, (by_scale, by_tail)), level = both(1.0, 1e-4), stats.norm.isf(1e-4)
    # The excess has a deviation of 0.23, and some hundreds of samples give its mean.
    assert by_scale == pytest.approx(float(value), abs=0.04)
    assert by_tail == pytest.approx((level - hazard(level)) / 1e-4, rel=0.15)
    by_scale, by_limit = jax.grad(lambda a, c: ask("normal", 0, a, below=c).value, (0, 1))(
        1.0, -1.0
    )
    slope = hazard(1) * (hazard(1) - 1)
    # Over 20 seeds, both have a deviation of 0.12.
    assert by_limit == pytest.approx(slope, abs=0.4)
    assert by_scale == pytest.approx(slope - hazard(1), abs=0.4)


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ({"tail": 1.5}, "tail must be"),
        ({"tail": 0.1, "above": 2}, "at most one of"),
        ({"lower": True}, "lower=True needs tail="),
        ({"above": -np.inf}, "must be finite"),
        ({"above": 2, "stop": ("count", 5)}, "cannot be combined"),
    ],
)
def test_bad_arguments(limit, cause):
    with pytest.raises(ValueError, match=cause):
        ask("normal", **limit)
