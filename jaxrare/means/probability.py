"""The probability that a score passes a threshold, with or without data."""

from collections.abc import Sequence
from typing import Any, Unpack

from jaxrare.importance.methods import Method
from jaxrare.means import given_data
from jaxrare.models.asking import with_callers
from jaxrare.models.protocol import ScoredModel
from jaxrare.results.answer import deliver, unanswered
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.runtime.settings import own_settings
from jaxrare.tails.probability import prior_probability
from jaxrare.walks.splitting import Options


@own_settings
@with_callers(lambda: unanswered("probability", Status.TIME_LIMIT))
def probability(
    key: Any,
    model: ScoredModel,
    *,
    above: Any = None,
    at_least: Any = None,
    below: Any = None,
    at_most: Any = None,
    given: Any = None,
    method: Method | None = None,
    levels: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """The probability that the score is ``above``, ``at_least``, ``below`` or ``at_most`` a value.

    Give exactly one of the four. The score may have ties anywhere, the threshold included.

    Args:
        key: A JAX PRNG key or an integer seed.
        given: Data to condition on: a ``Model`` of the same inputs whose score is their
            log-likelihood, or that function. The estimate then has ``samples`` but no curve.
        method: With ``"auto"`` walks explore and independent draws finish, unless a check on them
            fails. On a small ``max_evaluations`` they explore a surrogate, which true calls
            correct. ``"splitting"``, ``"importance"`` and ``"surrogate"`` insist on one answer.
            The default is ``"auto"``, or ``"splitting"`` for a call that sets how the walks work.
        levels: Split at these levels instead of finding them. ``()`` is plain Monte Carlo with
            ``walks`` draws. Both are baselines.
        **options: See ``Options`` and ``Controls``.

    Returns:
        An ``Estimate`` with the tail ``curve`` and up to 2048 ``samples`` of the event. Its
        ``details`` have the ``"method"``, up to 32 ``"levels"`` with 64 ``"level_samples"`` beyond
        each, the ``"reliability_index"``, each mode's ``"design_points"`` and ``"mode_shares"``,
        and for each input its ``"importance_factors"`` and ``"sensitivities"``.

    >>> import jaxrare as rare
    >>> model = rare.Model(lambda u: u.sum() / 20**0.5, inputs=20)
    >>> low, high = rare.probability(0, model, above=6.0).interval(0.999)
    >>> low < 9.866e-10 < high
    True
    """
    limits = {"above": above, "at_least": at_least, "below": below, "at_most": at_most}

    if given is None:
        return deliver(prior_probability(key, model, limits, method, levels, options))
    if levels is not None:
        raise ValueError("levels= cannot be used with given=. Leave it out.")
    return deliver(given_data.probability(key, model, given, limits, method, options))
