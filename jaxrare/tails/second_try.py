"""Ask again with another kernel, where the usual one has failed in many inputs."""

from collections.abc import Callable
from typing import Any

from jaxrare.models.model import Model
from jaxrare.models.rounding import Basis
from jaxrare.primitives.pytrees import is_traced
from jaxrare.results.answer import charged
from jaxrare.results.estimate import Estimate
from jaxrare.results.status import Status
from jaxrare.walks import splitting
from jaxrare.walks.samplers.redraw import Redraw
from jaxrare.walks.splitting import Options

_MANY_INPUTS, _WALKS = 32, 2**14
_ABOUT_WALKS = "walks", "ties", "batch", "sampler", "moves", "lanes"


def or_redrawn(
    ask: Callable[[Options], tuple[Estimate, Basis]], model: Any, options: Options, *chosen: Any
) -> tuple[Estimate, Basis]:
    """``ask(options)`` or, if its families died out and those of ``Redraw`` do not, the latter.

    That costs some three million calls. So it is tried only on a score in JAX, with no limit, and
    with nothing ``chosen`` about the method.
    """
    first, basis = ask(options)
    chosen += tuple(options.get(name) for name in _ABOUT_WALKS)
    cheap = isinstance(model, Model) and not model.skips_inactive and not is_traced(first)
    free = splitting.plan_of(options).is_unlimited and all(x is None for x in chosen)
    if not (cheap and free and model.dimension >= _MANY_INPUTS):
        return first, basis
    if first.status != Status.FEW_ANCESTORS:
        return first, basis
    second, other = ask(options | Options(sampler=Redraw(), walks=_WALKS))
    if second.ok:
        return charged(second, first.evaluations), other
    return charged(first, second.evaluations), basis
