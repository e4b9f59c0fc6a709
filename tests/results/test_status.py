"""A status advises only what the question at hand accepts."""

import re

import pytest

from jaxrare import Status
from tests.released.interface import interface

SHARED = [Status.FEW_ANCESTORS, Status.ACCURACY_NOT_REACHED, Status.EXTINCT]
WALKS = [*SHARED, Status.STALLED, Status.TAIL_JUMP, Status.NOT_REACHED, Status.TOO_DEEP]
REMEDIES = r"\b(?:[Uu]se more|or more|[Rr]aise) (\w+)"


@pytest.mark.parametrize(
    ("question", "statuses"),
    [
        *((name, WALKS) for name in ("probability", "quantile", "count", "mean", "evidence")),
        *((name, SHARED) for name in ("hitting_probability", "path_expectation")),
        ("steady_state_probability", SHARED),
    ],
)
def test_every_remedy_is_an_argument(question, statuses):
    accepted = interface()[f"jaxrare.{question}"]
    for status in statuses:
        remedies = re.findall(REMEDIES, status.advice(question))
        assert remedies and all(f"{name}=" in accepted for name in remedies), status


def test_a_count_has_no_threshold_score_or_slice_sampler():
    assert not any(re.search("Slice|threshold|score", s.advice("count")) for s in WALKS)
