"""Tell a question from an earlier one with the same readings, whose globals have since changed."""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrare.markov.chain import Chain, measure
from jaxrare.markov.chains import steps_of
from jaxrare.markov.fixing import Pinned
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.pilots import first_state
from jaxrare.primitives.digests import digest_of
from jaxrare.runtime.pieces import Program

T = TypeVar("T", bound=Chain | JumpProcess)


def pinned(model: T, log_potential: Any = None, **readings: Any) -> T:
    """The model, tied to what the readings of its state compute now."""
    states = first_state(steps_of(model))

    def read(functions: dict[str, Any], states: Any, time: Any) -> Any:
        potential = functions.pop("log_potential")
        values = [measure(name, f, states) for name, f in functions.items() if f is not None]
        weigh = potential and functools.partial(potential, time)
        return values, weigh and measure("log_potential", weigh, states, states)

    # A new closure defeats JAX's cache of traces. The readings' arrays stay out of the digest.
    trace = jax.make_jaxpr(lambda own, *rest: read(own.engine, *rest))
    closed = trace(Program.of(readings | {"log_potential": log_potential}), states, np.int32(0))
    return dataclasses.replace(model, start=Pinned(model.start, digest_of(closed)))
