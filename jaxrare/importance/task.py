"""What a question hands to the stages, and what it gets back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.importance.integrand import Integrand
from jaxrare.importance.methods import Sizes
from jaxrare.importance.sample import Sample
from jaxrare.importance.verdict import Comparison
from jaxrare.models.model import Model
from jaxrare.primitives.pytrees import choose, is_traced
from jaxrare.results.estimate import Label
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.controls import Plan
from jaxrare.runtime.driver import Result
from jaxrare.runtime.engine import Engine
from jaxrare.walks.population import Population
from jaxrare.walks.splitting import Options


@dataclasses.dataclass(frozen=True)
class Task:
    """One question, as the stages need it.

    Attributes:
        identity: The question and its arguments by name, for a checkpoint.
        population: Makes the walks' engine from a plan and options, and whether they explore for
            a proposal. If so, its report has the walks ``"found"``.
        compare: Reads the walks' result, or ``None``.
        search: Makes the search's engine from the task, the walks' result and sample, that
            reading, sizes and an allowance.
        found: Reads the walks' states, scores, weights and halves.
        least_rounds: Of fitting the proposal to the target itself.
        total: The calls of a whole run, over those of its walks.
        search_share: The search's part of the calls after the walks.
        walks_share: The walks' part of a budget. Below 1, the draws go on if they are cut off.
        least_walks: The later stages are sized for at least so many walks.
    """

    model: Model
    sign: Any
    integrand: Integrand
    identity: dict[str, Any]
    population: Callable[[Plan, Options, bool], Population]
    compare: Callable[[Result | None], Comparison]
    search: Callable[["Task", Result | None, Sample, Comparison, Sizes, Any], Engine]
    found: Callable[[Result], dict[str, Any]] = lambda walks: walks.details["found"]
    least_rounds: int = 1
    total: float = 1.6
    search_share: float = 0.25
    walks_share: float = 1.0
    least_walks: int = 0

    def stops_at(self, walks: Result) -> Any:
        """Whether the walks met a fault or a limit that ends the whole run."""
        status = walks.pooled.status
        planned = (status == Status.EVALUATION_LIMIT) & (self.walks_share < 1)
        return ((status >= Status.TOO_DEEP) & ~planned) | (status == Status.INFINITE_MEAN)


@dataclasses.dataclass(frozen=True)
class Finished:
    """The stages' results, and the answer that was chosen from them.

    Attributes:
        walks: ``None`` if the budget had no room for them.
        search: The details of the search, and ``draws`` the result of the draws, if they ran.
        by_draws: Whether the answer is that of the draws.
    """

    outcome: Outcome
    walks: Result | None
    search: Any = None
    draws: Result | None = None
    by_draws: Any = False

    def details(self) -> dict[str, Any]:
        """Which method gave the value. Under a transform that is only known on the device."""
        if is_traced(self.outcome):
            return {"by_importance": jnp.asarray(self.by_draws)}
        details: dict[str, Any] = {"method": Label("importance" if self.by_draws else "splitting")}
        details |= {"by_importance": bool(self.by_draws)}
        if self.draws is None:
            return details
        names = "seen_variance", "forecast_variance"
        return details | {name: getattr(self.draws.details, name).mean() for name in names}

    def sources(self, found: Callable[[Result], dict[str, Any]]) -> tuple[Any, Any]:
        """Which method answered, and the states, scores and weights that each kept."""
        both = self.draws and vars(self.draws.details), self.walks and found(self.walks)
        names = "states", "scores", "weights"
        return self.by_draws, [[rows[name] for name in names] for rows in both if rows]


def basis_rows(finished: Finished, found: Callable[[Result], dict[str, Any]]) -> tuple[Any, Any]:
    """The states and weights behind an answer. Under a transform, those of the draws if any."""
    by_draws, sources = finished.sources(found)
    states, _, weights = sources[0 if is_traced(by_draws) or by_draws else -1]
    return states.reshape(-1, states.shape[-1]), weights.reshape(-1)


def chosen_sample(by_draws: Any, sources: Any) -> tuple[Array, Array, Array]:
    """From ``Finished.sources``, the rows of the method that answered. Weights sum to one."""
    sources = [[jax.lax.collapse(jnp.asarray(x), 0, 2) for x in rows] for rows in sources]
    longest = max(len(rows[1]) for rows in sources)

    def padded(rows: Array) -> Array:
        return jnp.pad(rows, [(0, longest - len(rows))] + [(0, 0)] * (rows.ndim - 1))

    sources = jax.tree.map(padded, sources)
    states, scores, weights = choose(by_draws, sources[0], sources[-1])
    return states, scores, weights / weights.sum()
