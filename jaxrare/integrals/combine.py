"""Add the two parts, and say whether the sum can be trusted."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.integrals.draws import Draws, Tally
from jaxrare.integrals.task import Parts, Rows
from jaxrare.primitives.counter import Counter
from jaxrare.proposals.mixture import Found
from jaxrare.results.outcome import FEWEST_ANCESTORS, Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.pieces import piece

# Few families may answer for this share of an integral, and a doubt for this one.
_MINOR_SHARE, _MINOR_DOUBT = 0.1, 0.25
# Draws alone are trusted up to this relative error.
_ROUGHEST = 0.16
# Scores that overflow are harmless up to this share of an integral.
_OVERFLOW = 1e-4


@piece(light=True)
def combine(draws: Draws, tallies: Tally, found: Found) -> tuple[Outcome, Rows, Parts, Array]:
    """The answer without its evaluations, its samples, what it rests on, and ``Effort``'s errors.

    A status is a fact about the walks: too few families, or one estimate far above the sum. Where
    no walks can be trusted, the search must have seen enough.
    """
    answer, sums, drawn = draws.answer(tallies)
    rest, total = draws.rest, sums.values[0]
    share, counted = 1 - drawn / total, rest.trusts.any()
    log_total = jnp.log(total) + sums.log_unit
    few = counted & (rest.families < FEWEST_ANCESTORS)
    apart = (sums.doubts[0, : 1 + len(rest.trusts)] > _MINOR_DOUBT * total).any()
    points = jnp.hstack([*tallies.points])
    crowded = draws.model.crowded(jnp.where(tallies.weights.ravel() > 0, points, jnp.nan).T)
    weights = tallies.weights.ravel() * jnp.nan_to_num(drawn / tallies.weights.sum())
    rows = Rows(
        jnp.hstack([points, *(one.points for one in rest.walks)]).T,
        jnp.hstack([tallies.scores.ravel(), *(one.scores for one in rest.walks)]),
        jnp.nan_to_num(
            jnp.hstack([weights, *(jnp.exp(one.log_weights) for one in rest.walks)]) / total
        ),
    )
    endless = jnp.sum(rows.weights * jnp.isinf(rows.scores)) > _OVERFLOW
    endless &= not draws.integrand.is_indicator
    error = sums.error(sums.only(0))[0] / total
    uneven = (
        ~counted & ~(error < _ROUGHEST) if found.roughest is None else ~(error < found.roughest)
    )
    faults = {
        Status.FEW_ANCESTORS: few & ((share > _MINOR_SHARE) | ~found.saw_enough),
        Status.UNEVEN_WEIGHTS: uneven,
        Status.METHODS_DISAGREE: apart | (rest.log_least > log_total),
        Status.SEARCH_INCOMPLETE: ~counted & ~found.saw_enough,
        Status.COARSE_INPUT: crowded & draws.integrand.is_indicator,
        Status.INFINITE_MEAN: endless,
    }
    status = jnp.stack([answer.status, *(code.value * fault for code, fault in faults.items())])
    outcome = Outcome(
        answer.mantissa,
        answer.error,
        answer.log_scale,
        status.max(),
        Counter.of(),
        answer.degrees,
        log_bound=jnp.where(endless, jnp.inf, jnp.nan),
    )
    parts = Parts(
        stands=total > 0,
        integrand=draws.integrand,
        found=found,
        mixture=draws.mixture,
        log_total=log_total,
        log_cap=jnp.log(rest.cap / total),
        walks_share=share,
        families=rest.families,
        latest=tallies.latest,
        draws=tallies.batches.sum() * float(draws.drawing.size),
        details=answer.details,
    )
    of_draws = jnp.linalg.norm(sums.influences[0, : tallies.controls.size]) / total
    return outcome, rows, parts, jnp.stack([answer.roughness, of_draws])
