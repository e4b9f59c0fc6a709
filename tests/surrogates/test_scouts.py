import numpy as np
import pytest

from jaxrare.surrogates import scouts

INDEX = 5.5


def waves(inputs, seed):
    far = scouts.Scouts(np.random.default_rng(seed), inputs)
    return np.vstack([far.wave(18, INDEX) for _ in range(2)])


@pytest.mark.parametrize(
    ("inputs", "fails"),
    [
        (6, lambda u: u[:, :3].min(1) > 3),
        (20, lambda u: u[:, 0] > 6.4),
        (20, lambda u: u[:, :10].sum(1) < -INDEX * 10**0.5),
    ],
    ids=["corner", "axis", "half-space"],
)
def test_the_scouts_of_200_calls_enter_a_hidden_mode(inputs, fails):
    assert np.mean([fails(waves(inputs, seed)).any() for seed in range(200)]) > 0.96


def test_a_symmetric_score_does_not_tie_on_them():
    assert len(np.unique(abs(waves(10, 0).sum(1)).round(6))) == 36


def test_a_failure_is_apart_unless_it_is_on_the_way_to_a_mode():
    axes, random = np.eye(12), np.random.default_rng(0)
    states = random.normal(size=(2000, 12))
    states[:, 0] = np.repeat([5.2, -5.2], 1000)
    weights = np.repeat([1.0, 0.01], 1000)
    assert not scouts.any_apart([6 * axes[0] + 9 * axes[1], -6 * axes[0]], states, weights)
    assert scouts.any_apart([axes[0] + 9 * axes[1]], states, weights)
    assert scouts.any_apart([-6 * axes[0]], states, weights > 0.5)
