"""Minimise cost times variance over the number of walks and the law of the truncation.

The objective is a formula, so the gradient never passes through a sampler.
"""

import functools
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxrare.primitives.descent import descend
from jaxrare.primitives.pytrees import pytree
from jaxrare.runtime.controls import positive, whole_number
from jaxrare.runtime.settings import own_settings
from jaxrare.truncations.profiles import Profile, decay
from jaxrare.walks.closed_forms import truncated_walks
from jaxrare.walks.truncation import Truncation

Family = Literal["geometric", "sequence"]


@pytree
class Tuned(Truncation):
    """A ``Truncation`` that tuning chose. Pass it to ``mean`` as ``truncation=``.

    Attributes:
        cost_variance: Its predicted cost times variance.
        trace: The same at each step of the search over a real number of walks.
        profile: What it was tuned on.
        evaluations: The score calls of the pilot, if there was one.
    """

    cost_variance: Any
    trace: Any
    profile: Any
    evaluations: Any = 0


def log_cost_variance(
    profile: Profile,
    walks: Any,
    rate: Any,
    log_survival: Float[Array, " terms"] | None = None,
    draw_cost: Any = 1.0,
) -> Array:
    """``log J``, where ``J = (N + draw_cost E[T]) var(Z)`` is the variance for a budget of one.

    It is differentiable in every argument, and infinite where the variance is.

    Args:
        walks: ``N``, which need not be whole.
        rate: The geometric rate of ``beta_i`` after ``log_survival`` ends.
        log_survival: ``log beta_0 = 0, ..., log beta_K``. Without it the law is geometric.
        draw_cost: The cost of a conditional draw, in first draws.

    >>> from jaxrare.tuning import pareto
    >>> round(float(jnp.exp(log_cost_variance(pareto(2), 2.0, jnp.log(4 / 3)))), 3)
    10.0
    """
    walks = jnp.asarray(walks, float)
    if log_survival is None or len(log_survival) == 1:
        rounds, variance = 1 / jnp.expm1(rate), profile.variance(truncated_walks(walks, rate))
    else:
        last, logs = len(log_survival) - 1, jnp.asarray(log_survival)[1:]
        rounds = jnp.exp(logs).sum() + jnp.exp(logs[-1]) / jnp.expm1(rate)
        terms = jnp.exp(profile.log_terms(walks, jnp.arange(1, last + 1)) - logs) * -jnp.expm1(logs)
        rest = jnp.exp(profile.log_rest(walks, last, rate) - logs[-1])
        rest -= jnp.exp(profile.log_rest(walks, last, 0.0))
        variance = profile.variance(walks) + terms.sum() + rest
    log_j = jnp.log(walks + draw_cost * rounds) + jnp.log(variance)
    return jnp.where(rate < decay(walks, profile.slope), log_j, jnp.inf)


@own_settings
def minimise(
    profile: Profile,
    *,
    family: Family = "geometric",
    walks: int | None = None,
    draw_cost: float = 1.0,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 1200,
) -> Tuned:
    """The truncation with the least cost times variance.

    The number of walks is first tuned as a real number. The law is then tuned again for the whole
    numbers on either side.

    Args:
        profile: From ``pareto``, ``exponential`` or ``uniform``. ``jaxrare.tune`` measures one.
        family: Tune one geometric rate, or a whole survival sequence.
        walks: Hold the number of walks fixed.
        draw_cost: The score calls of one conditional draw.
        optimizer: Any optax optimiser. The default is Adam with a cosine schedule.

    >>> from jaxrare.tuning import pareto
    >>> tuned = minimise(pareto(1.5))
    >>> tuned.walks, round(tuned.cost_variance)
    (4, 113)
    """
    if family not in ("geometric", "sequence"):
        raise ValueError(f"family must be 'geometric' or 'sequence'; got {family!r}.")
    steps, draw_cost = whole_number("steps", steps, least=1), positive("draw_cost", draw_cost)
    critical = 1 / (2 * (1 - float(profile.slope)))
    if walks is not None and whole_number("walks", walks, least=2) <= critical:
        raise ValueError(f"This tail needs more than {critical:.1f} walks; got walks={walks}.")
    # The best sequence stays at 1 for a number of rounds that grows as the square of the walks.
    terms = min(max(64, math.ceil(48 * critical**2), (walks or 0) ** 2), 4096)
    search = functools.partial(
        _search, profile, draw_cost, family=family, terms=terms, optimizer=optimizer, steps=steps
    )
    (real, _, _), _, trace = search(float(walks or 0))
    if not np.isfinite(trace[-1]):
        raise ValueError("The optimiser diverged. Give it a smaller learning rate.")
    whole = {
        max(rounded(float(real)), math.floor(critical) + 1, 2)
        for rounded in (math.floor, math.ceil)
    }
    laws = [search(float(number)) for number in sorted(whole)]
    (best, rate, log_survival), log_j, _ = min(laws, key=lambda law: float(law[1]))
    return Tuned(
        log_survival=np.asarray(log_survival, float),
        rate=np.float64(rate),
        walks=int(best),
        cost_variance=math.exp(log_j),
        trace=np.exp(np.asarray(trace, float)),
        profile=profile,
    )


@functools.partial(jax.jit, static_argnames=("family", "terms", "optimizer", "steps"))
def _search(
    profile: Profile,
    draw_cost: Any,
    fixed: Any,
    *,
    family: str,
    terms: int,
    optimizer: Any,
    steps: int,
) -> tuple[tuple[Array, Array, Array], Array, Array]:
    """Descend on free parameters that map to laws of finite variance. ``fixed`` is 0 or ``N``."""
    critical = 1 / (2 * (1 - profile.slope))

    def law(free: dict[str, Array]) -> tuple[Array, Array, Array]:
        walks = jnp.where(fixed > 0, fixed, jnp.maximum(critical, 2) + jnp.exp(free["walks"]))
        # A sequence that falls at half the rate of the terms balances cost and variance.
        rate = decay(walks, profile.slope) * jax.nn.sigmoid(free["rate"])
        drops = jax.nn.softplus(free["drops"]) * rate
        return walks, rate, -jnp.append(0.0, jnp.cumsum(drops))

    def loss(free: dict[str, Array]) -> Array:
        return log_cost_variance(profile, *law(free), draw_cost)

    drops = jnp.zeros(terms if family == "sequence" else 0)
    start = {"walks": jnp.log(2 * jnp.maximum(critical, 1)), "rate": jnp.zeros(()), "drops": drops}
    usual = optax.adam(optax.cosine_decay_schedule(0.2, steps, 0.01), b2=0.9, eps=1e-12)
    start = jax.tree.map(lambda leaf: leaf.astype(float), start)
    end, trace = descend(loss, start, usual if optimizer is None else optimizer, steps)
    return law(end), loss(end), trace
