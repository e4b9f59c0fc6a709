"""What a question hands to the estimator, and what it gets back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.integrals.attempts import Effort
from jaxrare.integrals.integrands import Integrand
from jaxrare.primitives.pytrees import is_traced, pytree, static
from jaxrare.proposals.mixture import Found, Mixture
from jaxrare.results.estimate import Label
from jaxrare.results.outcome import Outcome
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.driver import Result
from jaxrare.walks.splitting import Options


@pytree
class Rows:
    """Weighted standard normals of the target, with their signed scores."""

    states: Any
    scores: Any
    weights: Any

    @classmethod
    def of(cls, found: dict[str, Any]) -> "Rows":
        """From those of each run, stacked."""
        rows = cls(*(found[name] for name in ("states", "scores", "weights")))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), rows)

    @classmethod
    def none(cls, inputs: int) -> "Rows":
        """Where nothing was found."""
        return cls(jnp.zeros((1, inputs)), jnp.zeros(1), jnp.zeros(1))

    def joined(self, other: "Rows") -> "Rows":
        """These and then the others."""
        return jax.tree.map(lambda *pair: jnp.concatenate(pair), self, other)


@dataclasses.dataclass(frozen=True)
class Task:
    """One question, as the estimator needs it.

    Attributes:
        identity: The question and its arguments by name, for a checkpoint.
        walker: Makes the engine of the walks by levels, given whether they explore for a proposal.
        rows: Reads their sample, where they give the answer.
        needs_level: Only they can tell where the integrand begins.
    """

    model: Any
    sign: Any
    integrand: Integrand
    identity: dict[str, Any]
    walker: Callable[[Limits, Options, bool], Any]
    rows: Callable[[Result], Rows | None]
    needs_level: bool = False


@pytree
class Parts:
    """What an answer of two parts rests on.

    Attributes:
        stands: The answer is that of the two parts, and not a bound from the walks.
        log_total: The log of the integral, of which the walks have the ``walks_share``.
        log_cap: The log of the cap on a draw's weight, over that integral.
        latest: As ``Tally`` has it, for each device.
        draws: Their number.
        details: Those of the integrand's ``Answer``.
    """

    stands: Any
    integrand: Any
    found: Found
    mixture: Mixture
    log_total: Array
    log_cap: Array
    walks_share: Any
    families: Any
    latest: Any
    draws: Array
    details: Any


@pytree
class Finished:
    """An attempt's answer. It has no ``parts`` if the walks by levels gave it alone."""

    outcome: Outcome
    walks: Result | None
    rows: Rows | None
    parts: Parts | None = None
    effort: Effort | None = static(default=None)

    def details(self) -> dict[str, Any]:
        """Which term was the larger. Under a transform that is only known on the device."""
        by_draws = self.parts is not None and self.parts.stands & (self.parts.walks_share < 0.5)
        if is_traced(self.outcome):
            return {"by_importance": jnp.asarray(by_draws)}
        method = Label("importance" if by_draws else "splitting")
        return {"method": method, "by_importance": bool(by_draws)}
