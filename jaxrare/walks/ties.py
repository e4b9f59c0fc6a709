"""How a population crosses a level that several walks sit on.

Of the ``reached`` walks at or above a level, ``escaped`` are strictly above. The strict rule takes
their ratio as the chance of escaping. The other rules *stream*: they keep drawing at or above the
level until a quota of draws has escaped, which spends the effort where an atom needs it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrare.primitives import noise
from jaxrare.primitives.masks import ratio

RULES = ("auto", "strict", "non_strict", "pure_poisson")

# On a deep atom each escape is dear, so "auto" settles for this many (a 9% error) once it has made
# _LONG_WAIT draws for each walk.
_FEWEST_ESCAPES = 128
_LONG_WAIT = 16


def quota(rule: str, survivors: int, reached: Array, trials: Array, walks: int) -> Array:
    """How many escapes end the stream, given the trials made so far.

    Every stop lies on a boundary fixed beforehand, which keeps ``log_escape`` unbiased.
    """
    if rule == "strict":
        return jnp.int32(0)
    if rule != "auto":
        return reached
    usual = max(2, (survivors + 1) // 2)
    reduced = min(usual, max(_FEWEST_ESCAPES, usual // 16))
    return jnp.where(trials >= min(_LONG_WAIT * walks, 2**30), reduced, usual).astype(jnp.int32)


def log_escape(escaped: Array, trials: Array, ended_on_escape: Array) -> Array:
    """Log of the unbiased estimate of the chance of escaping.

    It is ``R / n`` after a set number of trials, and ``(R - 1) / (n - 1)`` if they ended at the
    ``R``-th escape (Walter, Lemma 2.8).
    """
    return log_ratio(escaped - ended_on_escape, trials - ended_on_escape)


def log_ratio(part: Array, whole: Array) -> Array:
    """``log(part / whole)`` for counts, accurate when they are close and when far apart."""
    whole = jnp.maximum(whole, 1)
    return jnp.where(
        2 * part > whole, jnp.log1p(ratio(part - whole, whole)), jnp.log(ratio(part, whole))
    )


def count_records(key: Array, visits: Int[Array, " walks"]) -> Int[Array, " walks"]:
    """How many of each walk's visits to an atom carry a mark above all earlier ones.

    After a record at visit ``n`` the next comes at visit ``floor(n / U) + 1``, so the marks
    themselves are not needed. The visit number rises in every turn, which bounds the loop.
    """

    def next_record(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, visit, records = carry
        following = jnp.floor(visit / noise.uniform(jax.random.fold_in(key, turn), visits.shape))
        return turn + 1, following + 1, records + (visit <= visits)

    first = (jnp.int32(0), jnp.ones(visits.shape), jnp.zeros_like(visits))
    return jax.lax.while_loop(lambda carry: (carry[1] <= visits).any(), next_record, first)[2]
