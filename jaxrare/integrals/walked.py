"""What one population has found of an integral, as a weighted sample in families."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.models.probe import Points
from jaxrare.primitives.platforms import by_platform
from jaxrare.primitives.pytrees import pytree
from jaxrare.proposals.modes import product
from jaxrare.proposals.sample import Sample, trust

# Families are folded into so many groups. The even ones are fitted to, and the odd ones counted.
GROUPS = 256
_MOST_ROWS = 2**14


@pytree
class Walked:
    """Points of the target, which is the integrand times the inputs' law.

    Attributes:
        log_weights: They sum to this population's estimate of the integral.
        log_values: The integrand at each point.
        error: The relative error of that estimate, as the population itself gave it.
        counts: The population reached the whole of the target, so that its estimate stands.
    """

    points: Points
    scores: Array
    groups: Array
    log_weights: Array
    log_values: Array
    error: Array
    counts: Array

    @classmethod
    def of(cls, rows: dict[str, Any], log_weights: Array, integrand: Any, *rest: Any) -> "Walked":
        """From each run's ``states``, ``scores`` and ``families``, and their weights."""
        runs, scores = len(log_weights), rows["scores"].ravel()
        log_weights = jnp.nan_to_num(log_weights, nan=-jnp.inf, neginf=-jnp.inf).ravel()
        groups = (rows["families"] + 2 * jnp.arange(runs, dtype=jnp.int32)[:, None]).ravel()
        points, log_values = rows["states"].reshape(len(scores), -1).T, integrand.log_value(scores)
        log_weights -= np.log(runs, dtype=log_weights.dtype)
        error, counts = jnp.asarray(rest[0], float), jnp.asarray(rest[1])
        whole = cls(points, scores, groups % GROUPS, log_weights, log_values, error, counts)
        return whole.thinned(runs * _MOST_ROWS)

    @property
    def log_total(self) -> Array:
        """The log of the estimate."""
        return jax.nn.logsumexp(self.log_weights)

    @property
    def weights(self) -> Array:
        """They sum to one, or to zero if nothing was found."""
        return jnp.where(self.log_weights > -jnp.inf, jnp.exp(self.log_weights - self.log_total), 0)

    @property
    def is_counted(self) -> Array:
        """The half that no fit sees."""
        return self.groups % 2 == 1

    @property
    def families(self) -> Array:
        """Their effective number, judged by the fitted half."""
        shares = self.by_group(self.weights * ~self.is_counted)
        return jnp.nan_to_num(2 * shares.sum() ** 2 / jnp.sum(shares**2))

    def independent(self, features: Array) -> Array:
        """How many of the walks are as good as independent, after all their moves.

        Independent points would give the mean of some features their variance over the number of
        points. The families show the variance that it has.
        """
        offsets = features - product(features, self.weights)[:, None]
        grouped = self.by_group(jnp.vstack([jnp.ones_like(self.scores), offsets]) * self.weights)
        variance = jnp.sum(offsets**2 * self.weights) * (1 - jnp.sum(grouped[0] ** 2))
        number = jnp.fmin(variance / jnp.sum(grouped[1:] ** 2), 1 / jnp.sum(self.weights**2))
        return jnp.where(self.families > 2, number, 1)

    def by_group(self, values: Array) -> Array:
        """Sums over each group, along the last axis."""
        return by_platform(
            lambda: jax.ops.segment_sum(values.T, self.groups, GROUPS).T,
            lambda: product(values, (self.groups[:, None] == jnp.arange(GROUPS)).astype(float)),
        )

    def reweighed(self, integrand: Any) -> "Walked":
        """For another integrand, which is zero wherever this one's was."""
        new = integrand.log_value(self.scores)
        logs = jnp.where(new == self.log_values, 0, new - self.log_values) + self.log_weights
        return replace(self, log_weights=jnp.where(logs < jnp.inf, logs, -jnp.inf), log_values=new)

    def thinned(self, number: int) -> "Walked":
        """At most so many rows, none of them twice.

        See Duffield, Lund and Thorup, "Priority sampling for estimation of arbitrary subset sums".
        """
        if len(self.scores) <= number:
            return self
        uniforms = (np.arange(1, len(self.scores) + 1) * (5**0.5 - 1) / 2 % 1).astype(np.float32)
        top = jnp.nan_to_num(self.log_weights.max(), neginf=0)
        priorities, rows = jax.lax.top_k(self.log_weights - top - np.log(uniforms), number + 1)
        log_weights, rows = jnp.maximum(self.log_weights[rows], priorities[-1] + top), rows[:-1]
        kept = self.scores[rows], self.groups[rows], log_weights[:-1], self.log_values[rows]
        return Walked(self.points[:, rows], *kept, self.error, self.counts)

    def fitted_half(self, rows: int) -> tuple[Sample, Array]:
        """A sample to fit to, and its scores."""
        half = replace(self, log_weights=jnp.where(self.is_counted, -jnp.inf, self.log_weights))
        half = half.thinned(rows)
        logs, held = half.log_weights, half.groups % 6 == 2
        sample = Sample.of(half.points, logs, half.log_values, held, self.families / 2)
        return replace(
            sample, log_total=jnp.where(sample.size > 0, self.log_total, -jnp.inf)
        ), half.scores


def pooled_masses(explorers: Sequence[Walked], *others: tuple[Array, ...]) -> tuple[Array, Array]:
    """All scores, each with the log of the probability that it stands for.

    Args:
        others: The scores, log weights and log values of independent draws.
    """
    sources = [(one.scores, one.log_weights, one.log_values) for one in explorers] + [*others]
    totals = jnp.stack([jax.nn.logsumexp(logs) for _, logs, _ in sources])
    sizes = [one.families for one in explorers]
    sizes += [1 / jnp.sum(jax.nn.softmax(logs) ** 2) for _, logs, _ in others]
    shares = jnp.log(trust(totals, jnp.nan_to_num(jnp.stack(sizes))))
    masses = [
        jnp.where(logs > -jnp.inf, logs - values + share, -jnp.inf)
        for (_, logs, values), share in zip(sources, shares, strict=True)
    ]
    return jnp.hstack([scores for scores, _, _ in sources]), jnp.hstack(masses)
