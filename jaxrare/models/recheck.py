"""Tell whether a score still gives what a file says, by making one stored call again."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy import stats

_MOST_CALLS = 8
# A stored score is taken once it is within so many deviations of the new ones. It is refused once
# noise would put it so far off with the first of these chances, or after the last call, the second.
_NEAR, _PLAINLY, _IN_THE_END = 2.0, 1e-5, 1e-3
# Another machine may round a score differently, by this share of the scores' spread.
_ROUNDING = 1e-6
# The calls at the end of a run are those that its answer rests on.
_LATEST = 256


@dataclasses.dataclass(frozen=True)
class Witness:
    """A stored call that mattered to an answer.

    Attributes:
        blur: By how much each input may have been rounded, and ``slack`` the score.
        has_ties: The score takes some values often, so two calls may agree in spite of noise.
    """

    inputs: np.ndarray
    score: float
    blur: np.ndarray
    slack: float
    has_ties: bool

    @classmethod
    def of(cls, inputs: np.ndarray, scores: np.ndarray, level: float | None) -> "Witness | None":
        """The latest of the calls nearest to the threshold, or to the middle of the last calls."""
        defined = ~np.isnan(scores) & ~np.isnan(inputs).any(1)
        if not defined.any():
            return None
        inputs, scores = inputs[defined], scores[defined]
        middle = np.quantile(scores[-_LATEST:], 0.5, method="lower") if level is None else level
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(abs(scores - middle), nan=0)
        place = len(scores) - 1 - int(gaps[::-1].argmin())
        finite = scores[np.isfinite(scores)]
        slack = _ROUNDING * stats.iqr(finite) if len(finite) else 0.0
        has_ties = len(np.unique(scores)) < len(np.unique(inputs, axis=0))
        return cls(inputs[place], float(scores[place]), 0 * inputs[place], float(slack), has_ties)

    def as_printed(self, inputs: np.ndarray, scores: np.ndarray) -> "Witness":
        """Allowing for the digits that a table of these calls may have lost."""
        if max(_digits(x)[0] for x in self.inputs) > 15:
            return self
        # Round numbers were more likely chosen than rounded, and one that never varies surely was.
        steps = np.array([*map(_last_digit, inputs.T, self.inputs)])
        blur = np.minimum(steps, 0.01 * abs(self.inputs)) / 2 * (np.ptp(inputs, axis=0) > 0)
        slack = self.slack + _last_digit(scores, self.score) / 2
        return dataclasses.replace(self, blur=blur, slack=slack)

    def refuted_by(self, call: Callable[[np.ndarray], float]) -> list[float]:
        """The new scores if they differ beyond their noise, and else nothing.

        Further calls move within the blur, so that their spread includes that of the rounding.
        Under noise, the stored score's distance from their mean follows Student's law.
        """
        random, news = np.random.default_rng(0), [call(self.inputs)]
        while not math.isclose(news[-1], self.score, rel_tol=1e-12, abs_tol=self.slack):
            if len(news) > 1:
                with np.errstate(all="ignore"):
                    gap = abs(np.mean(news) - self.score) - self.slack
                    distance = gap / (np.std(news, ddof=1) * (1 + 1 / len(news)) ** 0.5)
                if distance <= _NEAR:
                    break
                chance = np.nan_to_num(2 * stats.t.sf(distance, len(news) - 1))
                if len(news) == _MOST_CALLS:
                    return news if chance < _IN_THE_END else []
                if chance < _PLAINLY and not self.has_ties:
                    return news
            news.append(call(self.inputs + self.blur * random.uniform(-1, 1, len(self.blur))))
        return []


def _digits(number: float) -> tuple[int, int]:
    """The significant digits of a float's shortest form, and the power of ten of the last."""
    if number == 0 or not math.isfinite(number):
        return 0, 0
    mantissa, power = np.format_float_scientific(abs(number), trim="-").split("e")
    count = len(mantissa.replace(".", ""))
    return count, int(power) + 1 - count


def _last_digit(column: np.ndarray, number: float) -> float:
    """The step of a number in a column that has fixed decimals, or fixed significant digits."""
    counts, powers = np.transpose([_digits(x) for x in [*column[-_LATEST:], number]])
    return 10.0 ** max(powers.min(), powers[-1] + counts[-1] - counts.max() if number else -400)
