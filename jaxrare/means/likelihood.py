"""An evidence as a task for independent draws: its integrand, its walks, and its search."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.importance.guides import stage_key
from jaxrare.importance.methods import Sizes
from jaxrare.importance.mixture import Mixture, log_normal
from jaxrare.importance.peaks import Peaks
from jaxrare.importance.sample import Sample
from jaxrare.importance.tally import LevelSums
from jaxrare.importance.task import Finished, Task
from jaxrare.importance.verdict import Comparison
from jaxrare.models.probe import gradient_cost, has_gradients
from jaxrare.primitives.pytrees import is_traced, pytree, static, take
from jaxrare.results.outcome import FEWEST_ANCESTORS, Outcome
from jaxrare.runtime.driver import Result
from jaxrare.walks.population import Population

# The walks have passed the bulk once those alive hold less than this share of the evidence.
_PASSED = 1e-3


@pytree
class Likelihood:
    """The integrand ``exp(score)``. It has no level."""

    is_event = False
    # Climbs are no systematic search. Where the walks are no check, a faint part may be left.
    blind_share = 0.01
    keeps_proposal = True

    def log_value(self, scores: Array, level: Array) -> Array:
        """The log-likelihood."""
        return scores

    def aim(self, scores: Array, log_ratios: Array, level: Array) -> tuple[Array, Array]:
        """No tail is recorded."""
        return level, jnp.zeros(0)

    def report(self, outcome: Outcome, tail: LevelSums, draws: Array) -> tuple[Outcome, Any]:
        """The evidence, which is known no better than its log is rounded."""
        rounding = jnp.finfo(outcome.mantissa.dtype).eps * abs(outcome.log_scale) * outcome.mantissa
        return replace(outcome, error=jnp.hypot(outcome.error, rounding)), {}


@pytree
class Stream:
    """As many draws again as gave an evidence, from the same law, for its gradient."""

    proposal: Mixture
    key: Array
    log_evidence: Any
    batches: Any
    size: int = static()

    @classmethod
    def of(cls, finished: Finished, key: Array) -> "Stream | None":
        """It is empty if the walks gave the answer."""
        if finished.draws is None:
            return None
        drawn, outcome = finished.draws.details, finished.outcome
        size = drawn.scores.shape[1]
        batches = (finished.by_draws * drawn.draws.sum() / size).astype(np.int32)
        log_evidence = jnp.log(outcome.mantissa) + outcome.log_scale
        return cls(take(drawn.proposal, 0), stage_key(key, 0), log_evidence, batches, size)

    def batch(self, index: Array) -> tuple[Array, Array]:
        """States, and what turns their scores into the logs of weights with a mean of one."""
        points, _ = self.proposal.draw(jax.random.fold_in(self.key, index), self.size)
        return points.T, log_normal(points) - self.proposal.log_density(points) - self.log_evidence


def task(
    model: Any, identity: dict[str, Any], population: Callable[..., Population], walks_share: float
) -> Task:
    """The stages' view of an evidence."""
    return Task(
        model,
        1.0,
        Likelihood(),
        identity,
        population,
        _compare,
        _search,
        _found,
        # With one round, eight schools at 30,000 calls have half as much error again.
        least_rounds=2,
        total=1.8,
        search_share=0.45,
        walks_share=walks_share,
    )


def _compare(walks: Result | None) -> Comparison:
    assert walks is not None
    covered = walks.details["remainder"].max() < _PASSED
    # Six ordered parameters keep few families. Asking for more would leave them to the walks.
    return replace(Comparison.of(walks, 0.0), covered=covered, least_ancestors=FEWEST_ANCESTORS)


def _found(walks: Result) -> dict[str, Any]:
    kept = walks.details["reservoir"]
    xp: Any = jnp if is_traced(kept) else np
    logs = xp.nan_to_num(kept.log_weights, nan=-xp.inf)
    return {
        "states": kept.walks.states,
        "scores": kept.walks.scores,
        "weights": xp.exp(logs - logs.max()) * (kept.log_weights > -xp.inf),
        "held": kept.walks.families % 2 == 1,
    }


def _search(
    task: Task, walks: Result | None, _: Sample, __: Comparison, sizes: Sizes, allowance: Any
) -> Peaks:
    """Climbs start from removed walks of every depth, so from clusters that died out too."""
    model = task.model
    differences = not has_gradients(model, sizes.scouts // 16 * 4)
    # A wave of four times as many lanes must fit the search's part of the budget.
    lane_cost = (
        6 * gradient_cost(model.dimension, differences) if sizes.limited or differences else 4
    )
    lanes = max(sizes.scouts // (4 * lane_cost), 2)
    starts: Any = np.zeros((model.dimension, lanes), jnp.result_type(float))
    if walks is not None:
        dead = walks.details["dead"]
        rows = (np.arange(lanes) / lanes * dead.size[0]).astype(np.int32)
        starts = dead.rows.states[0][rows].T
    return Peaks(model, starts, allowance, int(np.clip(lanes // 16, 4, 32)), differences)
