"""The rule that chooses between the walks and the draws, and the statuses that it gives."""

import types

import numpy as np
import pytest
from jaxrare.importance.reports import Found
from jaxrare.importance.verdict import Comparison, judge

import jaxrare as rare
from jaxrare import Status
from jaxrare.primitives.counter import Counter
from jaxrare.results.outcome import Outcome
from tests.importance.events import ask

DRAWS, WALKS = True, False


def verdict(
    method="auto",
    value=1.02,
    sound=True,
    missed=False,
    complete=True,
    walks=Status.OK,
    ancestors=300.0,
    wanted=None,
):
    """The walks say 1 ± 0.03, and the draws ``value`` to 0.3%."""
    status = np.int32(Status.OK if sound else Status.UNEVEN_WEIGHTS)
    drawn = Outcome(np.float64(value), 0.003 * value, -20.0, status, Counter.of(0))
    flags = {"sound": sound, "missed": missed, "draws": 1e5, "fewest": 0.0}
    details = types.SimpleNamespace(**{name: np.array([flag]) for name, flag in flags.items()})
    walked = None
    if walks is not None:
        found = np.float64(walks < Status.EXTINCT)
        walked = Outcome(found, 0.03, -20.0, np.int32(walks), Counter.of(0), 100.0, ancestors)
    draws = types.SimpleNamespace(pooled=drawn, details=details)
    search = Found(None, 1.0, np.bool_(complete))
    answer, by_draws = judge(method, walked, search, draws, Comparison(0.0), wanted)
    if by_draws and walks == Status.OK and value == 1.02:
        thorough = complete or ancestors > 100
        assert answer.error / value == pytest.approx(0.003 if thorough else 0.03)
    assert answer.mantissa == (value if by_draws else walked.mantissa)
    return bool(by_draws), Status(int(answer.status))


@pytest.mark.parametrize(
    ("findings", "source", "status"),
    [
        ({}, DRAWS, Status.OK),
        ({"value": 0.9}, DRAWS, Status.OK),
        # A missed mode can only make the draws too low.
        ({"value": 2.0}, DRAWS, Status.OK),
        ({"value": 0.8}, WALKS, Status.METHODS_DISAGREE),
        ({"value": 0.8, "method": "importance"}, DRAWS, Status.METHODS_DISAGREE),
        ({"sound": False}, WALKS, Status.OK),
        ({"sound": False, "value": 0.5}, WALKS, Status.OK),
        ({"sound": False, "value": 2.0}, WALKS, Status.METHODS_DISAGREE),
        ({"sound": False, "missed": True}, WALKS, Status.METHODS_DISAGREE),
        ({"sound": False, "method": "importance"}, DRAWS, Status.UNEVEN_WEIGHTS),
        # Unless the search or the walks were thorough, the error allows for a lost mode.
        ({"complete": False}, DRAWS, Status.OK),
        ({"ancestors": 20.0}, DRAWS, Status.OK),
        ({"complete": False, "ancestors": 20.0}, DRAWS, Status.OK),
        ({"complete": False, "ancestors": 20.0, "wanted": 0.01}, WALKS, Status.OK),
        ({"complete": False, "ancestors": 20.0, "value": 2.0}, DRAWS, Status.SEARCH_INCOMPLETE),
        ({"walks": Status.TAIL_JUMP}, DRAWS, Status.TAIL_JUMP),
        ({"walks": Status.COARSE_SCORE}, DRAWS, Status.COARSE_SCORE),
        ({"walks": Status.STALLED}, DRAWS, Status.OK),
        ({"walks": Status.NOT_REACHED}, DRAWS, Status.OK),
        ({"walks": Status.NOT_REACHED, "complete": False}, DRAWS, Status.SEARCH_INCOMPLETE),
        ({"walks": None}, DRAWS, Status.OK),
        ({"walks": None, "sound": False}, DRAWS, Status.UNEVEN_WEIGHTS),
        ({"walks": None, "complete": False}, DRAWS, Status.SEARCH_INCOMPLETE),
    ],
    ids=str,
)
def test_which_method_answers(findings, source, status):
    assert verdict(**findings) == (source, status)


def test_a_score_with_no_slope_leaves_the_search_incomplete_without_walks():
    with pytest.warns(rare.UntrustedWarning, match="search_incomplete"):
        assert ask("yes or no", max_evaluations=5000).status is Status.SEARCH_INCOMPLETE


def test_a_shell_leaves_the_search_incomplete_without_walks():
    """Scouts find it all round, and dozens of design points are not all that it has."""
    with pytest.warns(rare.UntrustedWarning) as caught:
        statuses = [ask("shell", seed, max_evaluations=5000).status for seed in range(12)]
    assert set(statuses) == {Status.SEARCH_INCOMPLETE}
    assert any("search_incomplete" in str(warning.message) for warning in caught)


def test_a_simulator_that_drifts_makes_the_methods_disagree():
    drift = [0.0]

    def simulator(u):
        """The first input that is out of range, a scout, spoils every later answer."""
        drift[0] = 0.5 if abs(u).max() > 7 else drift[0]
        return u[:, 0] - drift[0]

    model = rare.Model(rare.external(simulator, batched=True), 2)
    with pytest.warns(rare.UntrustedWarning, match="methods_disagree"):
        estimate = rare.probability(0, model, above=4.0)
    assert estimate.status is Status.METHODS_DISAGREE and estimate.details["method"] == "splitting"
