"""An engine that compiles in an instant, to test the runtime: plain Monte Carlo for E[X] = 1."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import pytree
from jaxrare.results.estimate import Estimate
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime import driver
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.run import Run

DRAWS = 8


@pytree
class State:
    key: Any
    steps: Any
    sums: Any
    evaluations: Counter


@pytree
class Toy:
    """Each step averages 8 exponentials, passed through ``shape``, and is charged ``cost``."""

    steps: Any
    cost: Any
    shape: Any

    first_cost = 5

    def init(self, key):
        return State(key, jnp.int32(0), jnp.zeros(2), Counter.of().add(self.first_cost))

    def step(self, state):
        key, draw_key = jax.random.split(state.key)
        draws = self.shape(jax.random.exponential(draw_key, (DRAWS,)))
        sums = state.sums + jnp.stack([draws.sum(), (draws**2).sum()])
        return State(key, state.steps + 1, sums, state.evaluations.add(self.cost))

    def progress(self, state):
        done = state.steps >= self.steps
        return Progress(done, state.evaluations, self.cost, state.steps / self.steps)

    def report(self, state):
        size = jnp.maximum(DRAWS * state.steps, 2)
        mean, square = state.sums / size
        error = jnp.sqrt((square - mean**2) / (size - 1))
        status = jnp.where(state.steps >= self.steps, Status.OK, Status.EVALUATION_LIMIT)
        outcome = Outcome(mean, error, 0.0, status, state.evaluations, degrees=size - 1.0)
        return outcome, {"steps": state.steps}


def run(key=0, *, steps=20, cost=DRAWS, shape=jnp.abs, **controls):
    """The driver's result."""
    engine, plan = Toy(np.int32(steps), np.int32(cost), shape), Limits.of(controls)
    return Run(key, plan, lambda: {"steps": steps}).stage("", engine)


def ask(key=0, **options):
    """The estimate, without a warning."""
    return Estimate("mean", run(key, **options).pooled)


def after_each_save(action, patch=setattr):
    """Make chunks of one step, and call ``action(saves so far)`` after each is checkpointed."""
    save, chunk, saves = driver.Checkpoint.save, driver._HostRun._chunk, []

    def save_and_act(*arguments):
        save(*arguments)
        saves.append(None)
        action(len(saves))

    def one_step(run, *arguments):
        return chunk(dataclasses.replace(run, steps=min(run.steps, 1)), *arguments)

    patch(driver.Checkpoint, "save", save_and_act)
    patch(driver._HostRun, "_chunk", one_step)
    return saves
