"""Tell a process from an earlier one with the same functions, whose globals have since changed."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.markov.chain import Chain, measure
from jaxrare.markov.chains import steps_of
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.primitives.digests import digest_of
from jaxrare.runtime.pieces import Program

T = TypeVar("T", bound=Chain | JumpProcess)


@dataclasses.dataclass(frozen=True)
class _Start:
    """Every program of a run holds the start, so it carries the digest of all the functions."""

    function: Callable[..., Any]
    digest: str

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def pinned(model: T, log_potential: Any = None, **readings: Any) -> T:
    """The model, tied to what its functions and the readings of its state compute now."""
    # A model is read once, as a Model is. Its readings come with each question.
    known, precision = vars(model).setdefault("_traces", {}), jnp.result_type(float)
    if precision not in known:
        known[precision] = _traced(_one_step, steps_of(model), np.zeros((1, 2), np.uint32))
    digest, states = known[precision]

    def read(functions: dict[str, Any], states: Any, time: Any) -> Any:
        potential = functions.pop("log_potential")
        values = [measure(name, f, states) for name, f in functions.items() if f is not None]
        weigh = potential and functools.partial(potential, time)
        return values, weigh and measure("log_potential", weigh, states, states)

    digest += _traced(read, readings | {"log_potential": log_potential}, states, np.int32(0))[0]
    tied = dataclasses.replace(model, start=_Start(model.start, digest))
    vars(tied)["_traces"] = known
    return tied


def _one_step(chain: Chain, seeds: Any) -> Any:
    return chain.advance(seeds, chain.begin(seeds))


def _traced(function: Callable[..., Any], owner: Any, *arrays: Any) -> tuple[str, Any]:
    """A new closure defeats JAX's cache of traces. The owner's arrays stay out of the digest."""
    trace = jax.make_jaxpr(lambda own, *rest: function(own.engine, *rest), return_shape=True)
    jaxpr, shapes = trace(Program.of(owner), *arrays)
    return digest_of(jaxpr), shapes
