"""Comparisons with an exact answer, in standard errors."""

import contextlib

import jax
import numpy as np


def repeat(question, runs, seed=0):
    """Independent estimates from one compiled program, as one batched Estimate."""
    keys = jax.random.split(jax.random.key(seed), runs)
    return jax.jit(lambda keys: jax.lax.map(question, keys))(keys)


def deviation(values, truth):
    """How many standard errors the mean of the values lies from the truth."""
    values = np.asarray(values, float)
    return abs(values.mean() - truth) / (values.std(ddof=1) / np.sqrt(len(values)))


def variance_deviation(values, truth, variance):
    """The same for the mean squared error, against a known variance."""
    return deviation((np.asarray(values, float) - truth) ** 2, variance)


def assert_near(estimate, truth, errors=4.0):
    """One trusted estimate lies within some of its own standard errors of the truth."""
    assert estimate.ok, estimate
    assert abs(estimate.value - truth) <= errors * estimate.relative_error * abs(estimate.value)


@contextlib.contextmanager
def compilations():
    """A list that grows by one with each program that is compiled."""
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
