"""Programs go with their models, and the process is left as it was found."""

import copyreg
import gc
import logging
import pickle
import sys
import weakref

import jax
import numpy as np
import pytest

import jaxrare as rare
from jaxrare.models.probe import scores_of
from jaxrare.runtime import shelves
from tests import beam
from tests.runtime.test_sharing import traced_names

STATES = np.ones((4, 2), np.float32)


def _programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


def _scored(model):
    scores_of(model, np.float32(1), STATES).block_until_ready()
    return model


def _shifted(shift):
    return rare.Model(lambda u: u[0] + shift, 2)


def _push_out_the_latest():
    for _ in range(shelves._LATEST):
        _scored(_shifted(np.random.default_rng().random()))


def test_a_question_leaves_its_host_alone(monkeypatch):
    for module, name in ((gc, "disable"), (gc, "collect"), (jax, "clear_caches")):
        monkeypatch.setattr(module, name, lambda name=name: pytest.fail(f"{name} was called"))
    ends = np.array([1e7 + 4.3, 1e7 + 9])
    model = rare.Model(jax.jit(lambda u: (ends - (u[0] + 1e7)).min()), 2)
    assert beam.failure(model=model, method="splitting").details["precision"] == "float64"
    loggers = logging.root.manager.loggerDict.values()
    hooks = [hook for logger in loggers for hook in getattr(logger, "filters", ())]
    hooks += copyreg.dispatch_table.values()
    assert not [hook for hook in hooks if "jaxrare" in str(getattr(hook, "__module__", ""))]


def _probability(shift):
    return beam.failure(model=rare.Model(lambda u: shift - u[0], 2))


def _hitting(shift):
    chain = rare.Chain(lambda key: 0.5, lambda key, x: x + (jax.random.normal(key) - shift) / 40)
    return rare.hitting_probability(0, chain, abs, at_least=0.0, horizon=4, learn=False)


@pytest.mark.filterwarnings("ignore::jaxrare.UntrustedWarning")
@pytest.mark.parametrize("ask", [_probability, _hitting])
def test_programs_go_with_their_model_while_its_estimate_stays(ask):
    estimates = [ask(4.0)]
    _push_out_the_latest()
    before = _programs()
    estimates.append(ask(4.01))
    assert _programs() > before
    _push_out_the_latest()
    assert _programs() <= before


def test_a_model_that_its_score_refers_to_is_freed():
    class Study:
        def __init__(self):
            self.model = _scored(rare.Model(self.score, 2))

        def score(self, u):
            return u[0] - 0.125

    alive = weakref.ref(Study())
    _push_out_the_latest()
    gc.collect()
    assert alive() is None


def _first(u):
    return u[0] * 0.375


def test_programs_last_while_any_equal_model_does():
    first = _scored(rare.Model(_first, 2))
    models = [pickle.loads(pickle.dumps(first)), rare.Model(lambda u: u[0] * 0.375, 2)]
    del first
    for _ in range(2):
        _push_out_the_latest()
        gc.collect()
        with traced_names() as names:
            _scored(models.pop())
        assert not names


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_programs_are_let_go_before_the_mappings_run_out():
    """The models all live, and each has a dimension of its own."""
    program = """
import gc, numpy as np, jaxrare as rare
from jaxrare.models.probe import scores_of
from jaxrare.runtime import shelves

def used_after(inputs):
    models.append(rare.Model(lambda u: u.sum(), inputs))
    scores_of(models[-1], np.float32(1), np.ones((4, inputs), "f")).block_until_ready()
    return len(shelves._MAPPINGS.read_bytes().splitlines())

gc.disable()
models, shelves._TRACES_A_COUNT = [], 2
first, *_, sixth = map(used_after, range(2, 8))
shelves._MOST_USED = sixth / int(shelves._LIMIT.read_bytes())
assert first < sixth and max(map(used_after, range(8, 40))) < sixth + 2 * (sixth - first)
"""
    with beam.launch("-c", program) as child:
        assert child.wait(timeout=300) == 0
