"""The walks' part of an integral: whatever the draws leave out.

With ``w = f phi / q`` the weight of a draw from the proposal ``q``, and any cap ``c``,

    integral = E_q[min(w, c)] + integral * E_target[max(1 - c / w, 0)].

The draws estimate the first term. The second needs ``q`` at the walks' samples, and no call. So a
poor proposal costs accuracy, and cannot cost the truth.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrare.integrals.integrands import Integrand
from jaxrare.integrals.sums import Sums
from jaxrare.integrals.walked import GROUPS, Walked
from jaxrare.models.outline import failed
from jaxrare.primitives.pytrees import pytree
from jaxrare.proposals.mixture import Found, log_normal
from jaxrare.proposals.sample import trust
from jaxrare.proposals.trials import Fitted
from jaxrare.runtime.pieces import piece

# A weight with no cap is cut off here, so that its square is a float.
HEAVIEST = 1e15
# No forecast of a draw's relative variance is believed below this.
_LEAST_VARIANCE = 0.1
# An explorer is sure that the integral is at least its own estimate, less so many of its errors.
_SURE = 6.0
# A share beyond the cap that tells nothing of which explorer is the better.
_SLIGHT = 0.003
# What a law of the noise puts beyond the draws is known only roughly, so it counts so many times.
_FAR_DOUBT = 2.0
_HANDED_ON, _FEW_INPUTS = 2**11, 32


@pytree
class Rest:
    """The second term, in units of the rough value.

    Attributes:
        cap: On a draw's weight. With no walks to count, there is none.
        heavy: A weight that the draws may not have met even once.
        trusts: The weight of each explorer. ``families`` is their effective number in all.
        log_least: The least that the integral can be, by any explorer.
        walks: Each explorer's walks, weighted for this term.
    """

    sums: Sums
    cap: Array
    heavy: Array
    trusts: Array
    families: Array
    log_least: Array
    walks: tuple[Walked, ...]


def _is_slight(fitted: Fitted) -> bool:
    modes = fitted.mixture.modes
    return modes is not None and modes.edges is None and modes.rows.shape[1] <= _FEW_INPUTS


@piece(light=_is_slight)
def rest_of(
    fitted: Fitted, integrand: Integrand, explorers: tuple[Walked, ...], draws: Array, found: Found
) -> Rest:
    """The second term, for a cap that suits so many draws.

    The cap makes one capped draw as large as half the error of them all (compare Ionides,
    "Truncated importance sampling"), or as a quarter of the walks' if that is less.

    Explorers are averaged. What one has found beyond the average and its own noise is an error too.
    """
    log_unit = jnp.nan_to_num(fitted.log_total, neginf=0)
    spread = jnp.sqrt(draws * jnp.maximum(fitted.moment - 1, _LEAST_VARIANCE))
    counts = jnp.array([one.counts & (one.weights * one.is_counted).any() for one in explorers])
    logs = jnp.where(counts, jnp.array([one.log_total for one in explorers]), -jnp.inf)
    families = jnp.array([one.families for one in explorers])
    kin = jnp.sum(jnp.where(logs > -jnp.inf, families, 0))
    cap, heavy = jnp.minimum(spread, draws / 2 / kin**0.5) / 2, spread
    if fitted.far is not None:
        # A random score's walks seldom get beyond a cap, and its far mass has a term of its own.
        cap, heavy = 2 * cap, spread / 2
    cap = jnp.where(kin > 0, cap, HEAVIEST)

    points = jnp.hstack([one.points for one in explorers])
    log_ratios = log_normal(points) - fitted.mixture.log_density(points) - log_unit
    ends = np.cumsum([len(one.scores) for one in explorers[:-1]], dtype=int)
    overs = [
        jnp.where(cap > 0, -jnp.expm1(jnp.fmin(jnp.log(cap) - ratios - one.log_values, 0)), 1)
        for one, ratios in zip(explorers, jnp.split(log_ratios, ends), strict=True)
    ]
    # An explorer may be blind to what the proposal lacks. The fitted halves show that.
    beyond = [
        jnp.sum(2 * one.weights * ~one.is_counted * over)
        for one, over in zip(explorers, overs, strict=True)
    ]
    trusts = trust(jnp.stack([logs, logs + jnp.log(jnp.array(beyond) + _SLIGHT)]), families)
    alike = fitted.mixture.moved_the_walks
    terms = [
        _term(integrand, one, jnp.exp(log - log_unit), over, alike)
        for one, log, over in zip(explorers, logs, overs, strict=True)
    ]
    edges = fitted.mixture.modes.edges if fitted.mixture.modes else None
    sizes = jnp.array([_independent(one, edges, integrand.is_posterior) for one in explorers])
    values, influences, errors = (
        jnp.stack(parts) for parts in zip(*(t[0] for t in terms), strict=True)
    )
    used = trusts[:, None] > 0
    mean = jnp.where(used, trusts[:, None] * values, 0).sum(0)
    noise = jnp.sum(influences[:, 0] ** 2, axis=1) + (errors * values[:, 0]) ** 2
    gaps = jnp.sqrt(jnp.maximum(1 - noise / (values[:, 0] - mean[0]) ** 2, 0))
    gaps = jnp.where(used & (values[:, :1] > mean[0]), gaps[:, None] * (values - mean), 0)
    own = jnp.where(used, (trusts * errors)[:, None] * values, 0)
    influences = jnp.where(used[..., None], trusts[:, None, None] * influences, 0)
    # A piece that no sample has hit may have about the share of two of them. Scouts that all lean
    # towards known modes count too, unless those modes were seldom seen.
    number = jnp.sum(jnp.where(trusts > 0, sizes, 0))
    number += found.saw_enough / (1 / found.hits.clip(1) + found.lonely / 2)
    unseen = jnp.where(trusts.any(), 2 / number, found.lonely)
    doubts, heavy = jnp.vstack([gaps, own]).T, jnp.where(trusts.any(), cap, heavy)
    if fitted.far is not None:
        # Heavy-tailed noise can fail ordinary inputs, too seldom for any call to have shown it.
        scatter, *batch = fitted.far
        far = scatter.far_mass(integrand, *batch, jnp.log(heavy) + log_unit)
        unseen = jnp.hypot(unseen, _FAR_DOUBT * jnp.exp(jnp.minimum(far - log_unit, 7)))
    sums = Sums(mean, jnp.hstack([*influences]), doubts, unseen, log_unit)
    whole = jnp.fmax(jnp.array([one.error for one in explorers]), families**-0.5)
    return Rest(
        sums=sums,
        cap=cap,
        heavy=heavy,
        trusts=trusts,
        families=kin,
        log_least=jnp.max(jnp.where(trusts > 0, logs - _SURE * whole, -jnp.inf)),
        walks=tuple(
            replace(one, log_weights=jnp.log(jnp.where(share > 0, share * term[1], 0))).thinned(
                _HANDED_ON
            )
            for one, term, share in zip(explorers, terms, trusts, strict=True)
        ),
    )


def _independent(one: Walked, edges: Array | None, is_nested: bool) -> Array:
    """Of a part, only the side of its edge matters.

    For nested walks the likelihood is one more coordinate, and the one that they mix least in.
    """
    points, inputs = one.points, len(one.points)
    if edges is not None:
        points = jnp.where(edges[:, None] == 0, points, failed(points, edges) * edges[:, None])
    if not is_nested:
        return one.independent(points)
    along = one.independent(jnp.where(one.weights > 0, one.log_values, 0)[None])
    return (inputs + 1) / (inputs / one.independent(points) + 1 / along)


def _term(integrand: Integrand, one: Walked, total: Array, over: Array, alike: bool) -> Any:
    """One explorer's estimate: its total, times the counted half's share beyond the cap.

    A group with the share ``s`` of all weight moves the log of the total by ``s`` less its usual
    share (Chan and Lai, "A general theory of particle filters in hidden Markov models and some
    applications"), and the counted half's share by its own part in that ratio.

    Args:
        alike: The walks moved by the proposal's own law, so they are slowest just where it fails.
            The whole error of their total may then lie in this term, up to half of it.

    Returns:
        The integrals, their influences, and the error of the total that those leave out; and each
        walk's part in the term.
    """
    weights = one.weights
    counted = weights * one.is_counted / jnp.sum(weights * one.is_counted)
    parts = total * counted * over
    columns = jnp.vstack([parts, parts * jnp.nan_to_num(integrand.columns(one.scores))])
    grouped = one.by_group(jnp.vstack([weights, counted, columns]))
    shares, halves, values = grouped[0] - 1 / GROUPS, grouped[1], grouped[2:].sum(1)
    influences = grouped[2:] + values[:, None] * (shares - halves)
    error = jnp.fmax(one.error, alike * jnp.fmin(one.error * total / values[0], 1 / 2))
    error = jnp.sqrt(jnp.fmax(error**2 - jnp.sum(shares**2), 0))
    return (values, influences, error), parts
