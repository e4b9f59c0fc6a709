"""The probability that a score passes a threshold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.models.protocol import ScoredModel
from jaxrare.primitives.pytrees import is_traced, take
from jaxrare.results import curve
from jaxrare.results.answer import deliver
from jaxrare.results.estimate import Estimate
from jaxrare.runtime.controls import as_key
from jaxrare.runtime.driver import Result
from jaxrare.runtime.settings import own_settings
from jaxrare.tails.tail_goal import MOST_SAMPLES, Tail
from jaxrare.tails.thresholds import Event
from jaxrare.walks import splitting
from jaxrare.walks.splitting import Options


@own_settings
def probability(
    key: Any,
    model: ScoredModel,
    *,
    above: Any = None,
    at_least: Any = None,
    below: Any = None,
    at_most: Any = None,
    levels: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """The probability that the score is ``above``, ``at_least``, ``below`` or ``at_most`` a value.

    Give exactly one of the four. The score may have ties anywhere, the threshold included.

    Args:
        key: A JAX PRNG key or an integer seed.
        levels: Split at these levels instead of finding them. ``()`` is plain Monte Carlo with
            ``walks`` draws. Both are baselines.
        **options: See ``Options`` and ``Controls``.

    Returns:
        An ``Estimate`` with the tail ``curve``, up to 2048 ``samples`` of the event, and in
        ``details`` up to 32 ``"levels"`` with 64 ``"level_samples"`` beyond each.

    >>> import jaxrare as rare
    >>> model = rare.Model(lambda u: u.sum() / 20**0.5, inputs=20)
    >>> low, high = rare.probability(0, model, above=6.0).interval(0.999)
    >>> low < 9.866e-10 < high
    True
    """
    event = Event.of(model, above=above, at_least=at_least, below=below, at_most=at_most)
    return deliver(tail_estimate(key, model, event, options, levels))


def tail_estimate(
    key: Any, model: ScoredModel, event: Event, options: Options, levels: Any = None
) -> Estimate:
    """A probability, before any warning about it."""
    plan = splitting.plan_of(options)
    if levels is not None:
        levels = _signed_levels(levels, event)
        if options.get("ties", "strict") != "strict":
            raise ValueError(f"Given levels need ties='strict'; got {options['ties']!r}.")
        options = options | {"ties": "strict"}
    goal = Tail(event.floor, event.threshold)
    engine = splitting.population(model, goal, plan, options, sign=event.sign, levels=levels)
    result = splitting.run(
        engine, as_key(key), plan, engine, question="probability", **event.named()
    )
    estimate = Estimate("probability", result.pooled, 0.0)
    if is_traced(result.pooled):
        first = take(result.details, 0)
        samples = model.variables(first["samples"])
        return replace(estimate, samples=samples, weights=first["weights"])
    return _with_details(estimate, result, model, event)


def _signed_levels(levels: Any, event: Event) -> Any:
    if is_traced(levels):
        return event.sign * jnp.asarray(levels, float)
    signed = float(event.sign) * np.asarray(levels, jnp.result_type(float))
    if signed.ndim != 1 or not np.isfinite(signed).all() or (np.diff(signed) <= 0).any():
        raise ValueError(
            f"levels must be finite and run strictly towards the threshold; got {levels!r}."
        )
    return signed


@jax.jit
def _variables(model: ScoredModel, samples: Any, level_samples: Any) -> Any:
    return model.variables(samples), jax.vmap(model.variables)(level_samples)


def _with_details(estimate: Estimate, result: Result, model: ScoredModel, event: Event) -> Estimate:
    """Merge the runs' curves and samples, on the host."""
    details, sign = result.details, float(event.sign)
    runs = [take(details, index) for index in range(len(details["weights"]))]
    pieces = [[run["segments"].in_order(), run["last_point"]] for run in runs]
    mean = curve.average([curve.join(own, float(event.threshold)) for own in pieces])
    mean = replace(mean, levels=sign * mean.levels)

    # Each run gives an equal part of the samples, weighted by its estimate.
    values = result.runs.mantissa * np.exp(
        np.nan_to_num(result.runs.log_scale - result.pooled.log_scale, nan=-np.inf).clip(max=0)
    )
    size = details["weights"].shape[1]
    stride = -(-len(runs) * size // MOST_SAMPLES)
    weights = (details["weights"] * values[: len(runs), None]).reshape(-1)[::stride]
    states = jax.tree.map(lambda rows: np.concatenate(rows)[::stride], details["samples"])
    kept = runs[0]["levels"]
    samples, level_samples = jax.device_get(_variables(model, states, kept.rows["states"]))
    kept = replace(kept, rows=(kept.rows["level"], level_samples))
    levels, level_samples = kept.in_order()
    used = weights > 0
    return replace(
        estimate,
        samples=take(samples, used),
        weights=weights[used].astype(float) / weights.sum(dtype=float),
        curve=mean,
        details={"levels": sign * levels, "level_samples": level_samples},
    )
