"""The values of a discrete law, found wherever they lie."""

import numpy as np

from jaxrare.models.laws import Law, UnfitLawError

MOST_VALUES = 2**20
_UNDERFLOW = -745.0
# A law of unknown shape is searched this far from each finite end, or 16 times if need be.
_SEARCH, _MOST_ISLANDS = 2**21, 256


def values_and_log_masses(law: Law) -> tuple[np.ndarray, np.ndarray]:
    """Every value whose mass has not underflowed, rising, and the logs of those masses."""
    assert law.log_density is not None
    if law.values is not None:
        return law.values, law.log_density(law.values)
    found = _Found(law)
    if law.smooth:
        found.around(law.centre)
    else:
        found.search()
    if not found.whole:
        raise UnfitLawError(
            f"the masses that were found add up to {found.total:.12g}, not 1. Check its pmf, "
            "give it a cdf, or list its values with stats.rv_discrete(values=...)"
        )
    return found.values, found.log_masses - np.log(found.total)


class _Found:
    """The values seen so far."""

    def __init__(self, law: Law) -> None:
        self.law, self.values, self.log_masses = law, np.zeros(0), np.zeros(0)

    @property
    def total(self) -> float:
        return float(np.exp(self.log_masses).sum())

    @property
    def whole(self) -> bool:
        """Whether the total is 1, to the rounding of a pmf that is spread so widely."""
        rounding = 1e-12 + 1e-17 * len(self.values) ** 2
        return abs(self.total - 1) <= rounding + self.law.slack + 1e-7 * self.law.smooth

    def look(self, first: float, last: float) -> bool:
        """Add the values in a range, and say whether there were any."""
        assert self.law.log_density is not None
        values = np.arange(max(first, self.law.bottom), min(last, self.law.top) + 1, dtype=float)
        logs = self.law.log_density(values)
        held = (logs > _UNDERFLOW) & (logs < np.inf)
        if held.any():
            self.values, order = np.unique(np.append(self.values, values[held]), return_index=True)
            self.log_masses = np.append(self.log_masses, logs[held])[order]
        if len(self.values) >= MOST_VALUES:
            raise UnfitLawError(
                f"it takes more than {MOST_VALUES:,} values. Use a continuous distribution and "
                "round it in the score, or pass your own transform="
            )
        return bool(held.any())

    def around(self, value: float) -> None:
        """Look both ways from a value, until the mass runs out."""
        self.look(value, value)
        for side in (-1, 1):
            for reach in 2 ** np.arange(22):
                if not self.look(*sorted([value + side * reach, value + side * (2 * reach - 1)])):
                    break

    def search(self) -> None:
        """Scan from the ends of the support, and follow the cdf to whatever lies beyond."""
        law = self.law
        ends = [(end, side) for end, side in ((law.bottom, 1), (law.top, -1)) if np.isfinite(end)]
        origins = ends + [(0.0, side) for side in (-1, 1) if not np.isfinite(law.bottom)]
        for start in np.append(0, 2 ** np.arange(12, 25)):
            if start == _SEARCH:
                self._follow_tails()
            if start >= _SEARCH and (self.whole or self.total > 1):
                return
            for origin, side in origins:
                self.look(*sorted([origin + side * start, origin + side * max(2 * start, 2**12)]))

    def _follow_tails(self) -> None:
        if np.isfinite(self.law.centre):
            self.around(np.round(self.law.centre))
        for _ in range(_MOST_ISLANDS):
            if (value := self._unseen()) is None:
                return
            known = len(self.values)
            self.around(value)
            if len(self.values) == known:
                return

    def _unseen(self) -> float | None:
        """A value in the stretch between known values where the cdf leaves the most mass."""
        if self.law.cdf is None or self.law.sf is None:
            return None
        posts = np.concatenate([[-(2.0**53)], self.values, [2.0**53]])
        wide = np.flatnonzero(np.diff(posts) > 1)
        low, high = posts[wide], posts[wide + 1] - 1
        masses = self._between(low, high)
        if not masses.max() > 0:
            return None
        low, high = low[masses.argmax()], high[masses.argmax()]
        for _ in range(55):
            if high - low > 1:
                middle = np.floor(low / 2 + high / 2)
                first, second = self._between(np.array([low, middle]), np.array([middle, high]))
                low, high = (low, middle) if first >= second else (middle, high)
        return float(high)

    def _between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The mass above ``low`` and up to ``high``, by the tail that has the digits."""
        assert self.law.cdf is not None and self.law.sf is not None
        by_cdf, by_sf = self.law.cdf(high) - self.law.cdf(low), self.law.sf(low) - self.law.sf(high)
        return np.nan_to_num(np.where(low < self.law.centre, by_cdf, by_sf))
