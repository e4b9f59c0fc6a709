"""The settings of the moving population, which every question about a score shares."""

import dataclasses
import math
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.models.model import Model, is_external
from jaxrare.models.protocol import ScoredModel
from jaxrare.runtime import driver
from jaxrare.runtime.controls import Controls, Limits, positive, whole_number
from jaxrare.runtime.engine import Engine
from jaxrare.runtime.run import Run
from jaxrare.walks import ties as tie_rules
from jaxrare.walks.population import Population
from jaxrare.walks.record import Goal
from jaxrare.walks.samplers.gaussian import Gaussian
from jaxrare.walks.samplers.protocol import Sampler
from jaxrare.walks.samplers.rejection import Rejection

Ties = Literal["auto", "strict", "non_strict", "pure_poisson"]

DEFAULT_WALKS = 2**15
# This is 34.5 sigma, safely inside the tables of the inputs.
DEFAULT_MAX_DEPTH = 600.0
MOST_WALKS = 2**26


class Options(Controls, total=False):
    """How the population moves. Questions about a score take these as well as the ``Controls``.

    Attributes:
        walks: The size of the population, shared between the devices.
        batch: How many of the lowest walks each round removes; 1 is the last particle algorithm.
        ties: How a level that several walks sit on is passed.
        sampler: How to draw above a level.
        moves: The sampler's moves for each draw.
        lanes: How many chains run side by side.
        patience: The most draws spent on leaving one plateau of the score.
        max_depth: Give up where the probability falls below ``exp(-max_depth)``.
    """

    walks: int | None
    batch: int | None
    ties: Ties
    sampler: Sampler | None
    moves: int | None
    lanes: int | None
    patience: int | None
    max_depth: float | None


_OWN = [name for name in Options.__annotations__ if name not in Controls.__annotations__]


def limits_of(options: Options) -> Limits:
    """Check the controls among the options."""
    controls: Any = {name: value for name, value in options.items() if name not in _OWN}
    return Limits.of(controls, besides=_OWN)


def sets_the_moves(options: Options) -> bool:
    """Whether a call says how the walks move, which means that it wants them to answer."""
    return any(options.get(name) is not None for name in ("ties", "batch", "sampler", "moves"))


def choose_sampler(model: ScoredModel, sampler: Sampler | None) -> Sampler:
    """The user's sampler, checked against the model, or the one that suits it."""
    if not all(hasattr(model, name) for name in ("sample", "evaluate", "variables")):
        raise TypeError(
            f"model must be a jaxrare.Model; got {model!r}. Wrap a score as Model(score, inputs)."
        )
    if sampler is None:
        usual = Gaussian() if isinstance(model, Model) else Rejection()
        sampler = getattr(model, "default_sampler", usual)
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be an instance of a Sampler subclass; got {sampler!r}.")
    if type(sampler).__hash__ is None:
        raise TypeError(f"{type(sampler).__name__} must be hashable: use @dataclass(frozen=True).")
    sampler.check(model)
    return sampler


def population(
    model: ScoredModel,
    goal: Goal,
    limits: Limits,
    options: Options,
    *,
    sign: Any = 1.0,
    levels: Any = None,
    usual_walks: int = DEFAULT_WALKS,
    usual_share: float = 7 / 8,
    count_events: bool = False,
) -> Population:
    """Check the options and fill in the rest. ``usual_share`` of the walks go in each round."""
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    sampler = choose_sampler(model, given.get("sampler"))
    rule = given.get("ties", "auto")
    if rule not in tie_rules.RULES:
        raise ValueError(f"ties must be one of {', '.join(tie_rules.RULES)}; got {rule!r}.")
    total = (
        given["walks"] if "walks" in given else _default_walks(model, sampler, limits, usual_walks)
    )
    total = whole_number("walks", total, least=2)
    walks = max(limits.share(total), 2)
    if walks > MOST_WALKS:
        raise ValueError(
            f"walks={total} puts more than {MOST_WALKS:,} on one device. Use replicas= or devices=."
        )
    batch = max(int(usual_share * walks), 1)
    if "batch" in given:
        if whole_number("batch", given["batch"], least=1) >= total:
            raise ValueError(f"batch must be less than walks={total}; got {given['batch']}.")
        batch = min(limits.share(int(given["batch"])), walks - 1)
    chain = max(round(batch / (walks - batch)), 1)
    # Repeated states tie on the level and leave a few more vacancies than the batch. Spare lanes
    # fill those without a further pass.
    spare = 0 if sampler.exact else min(batch // 16, 16 + batch // 2048)
    lanes = math.ceil((batch + spare) / chain)
    if sampler.exact and not is_external(model):
        # Exact draws need no chains, and their lanes never idle.
        lanes = limits.lanes(lanes, batch, work=0)
    # XLA vectorises a loop that it splits between threads only if the parts are equal.
    lanes = whole_number("lanes", given.get("lanes", lanes + -lanes % 16 * (lanes > 512)), least=1)
    moves = given.get("moves", math.ceil(sampler.mixing_moves(model) / chain))
    moves = whole_number("moves", moves, least=1)
    patience = given.get("patience", _default_patience(model, sampler, walks, lanes, moves))
    real = jnp.result_type(float).type
    return Population(
        model=model,
        sampler=sampler,
        goal=goal,
        sign=real(sign),
        patience=np.int32(min(whole_number("patience", patience, least=1), 2**30)),
        max_depth=real(positive("max_depth", given.get("max_depth", DEFAULT_MAX_DEPTH))),
        levels=levels,
        walks=walks,
        batch=batch,
        lanes=lanes,
        moves=moves,
        ties=rule,
        count_events=count_events,
    )


def run(engine: Engine, key: Array, limits: Limits, inner: Any, **question: Any) -> driver.Result:
    """Run an engine that is, or wraps, the engine ``inner``, and raise any fault of the model."""
    result = Run(key, limits, lambda: question | settings_of(inner), engine).stage("", engine)
    return checked(result, inner.model)


def settings_of(engine: Any) -> dict[str, Any]:
    """An engine's settings and its model's fingerprint, for a checkpoint."""
    names = [field.name for field in dataclasses.fields(engine)]
    names = [name for name in names if name not in ("model", "sampler", "goal", "floor")]
    settings = {name: np.asarray(getattr(engine, name)).tolist() for name in names}
    return settings | {"sampler": _describe(engine.sampler)} | engine.model.fingerprint()


def checked(result: driver.Result, model: ScoredModel) -> driver.Result:
    """The result, unless the model failed in it."""
    if result.failure is not None:
        model.raise_failure(result.failure["offender"])
    return result


def _describe(sampler: Sampler) -> str:
    plain = {k: v for k, v in vars(sampler).items() if isinstance(v, int | float | str | None)}
    return f"{type(sampler).__name__}{plain}"


def _default_walks(model: ScoredModel, sampler: Sampler, limits: Limits, usual: int) -> int:
    # A resumed run keeps its size, though its budget or its accuracy may have been raised.
    if (saved := limits.saved("walks")) is not None:
        return saved * limits.devices
    walks = usual
    if is_external(model) or isinstance(sampler, Rejection):
        walks = min(walks, 4096)
    elif limits.relative_error is not None and limits.relative_error < 0.02:
        # Adaptive levels leave a bias of order 1 / walks, which averaging replicas does not shrink.
        walks *= 4 if limits.relative_error >= 0.005 else 16
    walks = min(walks, max(2**24 // model.size, 2048) * max(walks // usual, 1))
    if not is_external(model):
        walks = limits.size("walks", walks, lambda: model.size)
    # Leave room for about 25 rounds, which reach a probability of 1e-20.
    draw = 1 if sampler.exact else math.ceil(sampler.mixing_moves(model) / 7) * sampler.cost
    return max(
        min(walks, limits.max_evaluations // (25 * draw * limits.replicas)), 16 * limits.devices
    )


def _default_patience(
    model: ScoredModel, sampler: Sampler, walks: int, lanes: int, moves: int
) -> int:
    """About ten seconds of a cheap score."""
    calls = 10**6 if is_external(model) else min(3 * 10**7, 10**9 // model.size, 10**6 * lanes)
    return max(calls // (moves * min(sampler.cost, 32)), 16 * walks)
