"""Several limit states as one score, which passes zero just where the system fails."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrare.models.outputs import Form
from jaxrare.primitives.pytrees import is_traced, pytree, static

KINDS = "series", "parallel"


@pytree
class System:
    """A limit state's *margin* is how far it has passed its limit, in units of its scale.

    The score is the greatest margin of a series system, and the least of a parallel one.

    Attributes:
        limits: In the user's units, with all their digits.
        scales: Each one's usual distance from its limit. So margins begin near -1 in any units,
            and linear ones keep their order of likelihood at every level on the way to zero.
        sign: 1 if a state passes its limit upwards, and otherwise -1.
        strict: One that is equal to its limit has not passed.
        has_flats: Some scales are zero, as for a yes or no. Their margins are 1 or -1.
    """

    limits: Any
    scales: Any
    sign: float = static()
    strict: bool = static()
    series: bool = static()
    nan: str = static()
    form: Form = static()
    has_flats: bool = static(default=False)

    @classmethod
    def of(cls, kind: str, form: Form, word: str, limits: Any, nan: str) -> "System":
        """With scales of one. ``word`` is ``"above"`` or one of its three fellows."""
        sign, strict = 1.0 if word in ("above", "at_least") else -1.0, word in ("above", "below")
        numbers = form.spread(word, limits), np.ones(form.size)
        return cls(*numbers, sign, strict, kind == "series", nan, form)

    def scaled(self, outputs: Any) -> "System":
        """With the scales that some ordinary samples show."""
        xp = _module(self, outputs)
        gaps = abs(self._gaps(outputs, xp))
        known = xp.isfinite(gaps) & (gaps > 0)
        middle = xp.sort(xp.where(known, gaps, xp.inf), axis=0)[
            known.sum(0) // 2, xp.arange(gaps.shape[1])
        ]
        # A state that was never finite keeps its own unit.
        return self.with_scales(xp.where(known.any(0), middle, 1.0 * ~(gaps == 0).any(0)))

    def with_scales(self, scales: Any) -> "System":
        """Under a transform, a flat state keeps its own unit."""
        if is_traced(scales):
            return replace(self, scales=jnp.where(scales > 0, scales, 1))
        return replace(self, scales=np.asarray(scales, float), has_flats=not np.all(scales))

    def margins(self, outputs: Any) -> Any:
        """Along the last axis. The model's rule for NaN holds for each state by itself."""
        xp = _module(self, outputs)
        gaps, scales = self._gaps(outputs, xp), xp.asarray(self.scales, outputs.dtype)
        margins = gaps / xp.where(scales > 0, scales, 1)
        if self.has_flats:
            margins = xp.where((scales > 0) | xp.isnan(gaps), margins, 2.0 * self.passed(gaps) - 1)
        if self.nan == "raise":
            return margins
        return xp.where(xp.isnan(margins), xp.inf if self.nan == "failed" else -xp.inf, margins)

    def joined(self, margins: Any) -> Any:
        """The system's margin."""
        return margins.max(-1) if self.series else margins.min(-1)

    def score(self, outputs: Any) -> Any:
        """The same from the outputs."""
        return self.joined(self.margins(outputs))

    def passed(self, margins: Any) -> Any:
        """Where a state, or the system, has failed."""
        return margins > 0 if self.strict else margins >= 0

    def spacing(self) -> Any:
        """The widest gap between the floats at a limit, as a share of its scale."""
        xp = _module(self)
        sizes = xp.where(xp.isfinite(self.limits), abs(self.limits), 0)
        shares = sizes / xp.where(self.scales > 0, self.scales, 1)
        return shares.max() * float(jnp.finfo(jnp.result_type(float)).eps)

    def described(self) -> dict[str, Any]:
        """For a checkpoint."""
        side = f"{'>' if self.sign > 0 else '<'}{'' if self.strict else '='}"
        return {"system": KINDS[not self.series], "limits": [side, *self.limits.tolist()]}

    def _gaps(self, outputs: Any, xp: Any) -> Any:
        with np.errstate(over="ignore", invalid="ignore"):
            limits = xp.asarray(self.limits, outputs.dtype)
            endless = xp.isinf(limits) & (outputs == limits)
            return xp.where(endless, 0, self.sign * (outputs - limits))


def _module(*values: Any) -> Any:
    return jnp if is_traced(values) else np
