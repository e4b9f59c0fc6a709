"""Ask again with another kernel, where the usual one has failed in many inputs."""

from collections.abc import Callable
from typing import Any

from jaxrare.models.model import Model, is_external
from jaxrare.models.rounding import Basis
from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.answer import charged
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.walks import splitting
from jaxrare.walks.samplers.redraw import Redraw
from jaxrare.walks.splitting import Options

_MANY_INPUTS, _WALKS, _MOST_CALLS = 32, 2**14, 2**24
# With an error above this, a run has kept only a few more families than it must.
_ROUGH = 0.2


def or_redrawn(
    ask: Callable[[Options], tuple[Estimate, Basis]], model: Any, options: Options, *chosen: Any
) -> tuple[Estimate, Basis]:
    """``ask(options)`` or, if few of its families last and ``Redraw`` does better, the latter.

    That costs some three million calls. So it is tried only on a score in JAX, with no limit, and
    with nothing ``chosen`` about the method.
    """
    first, basis = ask(options)
    chosen += options.get("walks"), options.get("lanes")
    cheap = isinstance(model, Model) and not is_external(model) and not is_traced(first)
    free = splitting.plan_of(options).is_unlimited and all(x is None for x in chosen)
    if splitting.sets_the_moves(options) or not (cheap and free and model.size >= _MANY_INPUTS):
        return first, basis
    rough = first.ok and basis.error > max(_ROUGH, options.get("relative_error") or 0)
    if not (rough or first.status == Status.FEW_ANCESTORS):
        return first, basis
    second, other = ask(
        options | Options(sampler=Redraw(), walks=_WALKS, max_evaluations=_MOST_CALLS)
    )
    if second.ok and not (rough and other.error > basis.error):
        return charged(second, first.evaluations), other
    return charged(first, second.evaluations), basis
