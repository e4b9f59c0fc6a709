"""Tell whether a score still gives what a file says, by making one stored call again."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import spatial, stats

# Noise can hide for longer in a score that takes few values.
_MOST_CALLS, _MOST_TIED_CALLS = 8, 16
# A stored score is taken once it is within so many deviations of the new ones. It is refused once
# noise would put it so far off with the first of these chances, or after the last call, the second.
_NEAR, _PLAINLY, _IN_THE_END = 2.0, 1e-5, 1e-3
# Another machine may round a score differently, by this share of the scores' spread.
_ROUNDING = 1e-6
# The calls at the start or the end of a run that are chosen from.
_SOME = 256
# Differences along an idle input tie too, but they are few and close together.
_DISTINCT, _APART = 0.8, 0.05


@dataclasses.dataclass(frozen=True)
class Focus:
    """Which calls matter to a question. By default they are the last ones.

    Attributes:
        level: A threshold, with the comparison ``in_event`` of a score with it.
        on_bulk: They are the first ones, as for a mean.
        joined: Makes a score of each row of limit states.
    """

    level: float | None = None
    in_event: Callable[[Any, Any], Any] = operator.gt
    on_bulk: bool = False
    joined: Callable[[np.ndarray], np.ndarray] = np.asarray

    def witnesses(
        self, inputs: np.ndarray, outputs: np.ndarray, flat: bool = False
    ) -> list["Witness"]:
        """The call to repeat: in the event and nearest to its threshold, or else a typical one.

        A score that is flat there would not show that its boundary has moved. So then there are
        two, as close as can be on either side. ``flat`` says that it is known to be so.
        """
        defined = ~np.isnan(np.column_stack([inputs, outputs])).any(1)
        inputs, outputs = inputs[defined], outputs[defined]
        if not len(outputs):
            return []
        scores, columns = self.joined(outputs), outputs.reshape(len(outputs), -1).T
        if self.level is None:
            firsts = np.sort(np.unique(scores, return_index=True)[1])
            some = firsts[:_SOME] if self.on_bulk else firsts[-_SOME:]
            places = [some[np.argsort(scores[some])[len(some) // 2]]]
        else:
            inside = self.in_event(scores, self.level)
            with np.errstate(invalid="ignore"):
                places = [np.lexsort((abs(scores - self.level), ~inside))[0]]
            alike = inputs[scores == scores[places[0]]]
            flat = flat or (np.ptp(alike, axis=0) > _APART * np.ptp(inputs, axis=0)).any()
            if flat and 0 < inside.sum() < len(inside):
                places = _closest_pair(inputs, inside)
        spreads = [stats.iqr(x[np.isfinite(x)]) if np.isfinite(x).any() else 0 for x in columns]
        slack = np.reshape(_ROUNDING * np.array(spreads), outputs.shape[1:]).tolist()
        values = min(len(np.unique(column)) for column in columns)
        tied = bool(flat) or values < _DISTINCT * len(np.unique(inputs, axis=0))
        return [Witness(inputs[p], outputs[p].tolist(), 0 * inputs[p], slack, tied) for p in places]


def _closest_pair(inputs: np.ndarray, inside: np.ndarray) -> list[Any]:
    """Of equally close pairs, as a fault tree has, that which is nearest to the ordinary inputs."""
    units = (inputs - np.median(inputs[~inside], axis=0)) / (np.ptp(inputs, axis=0) + 1e-300)
    sides = [np.flatnonzero(side) for side in (inside, ~inside)]
    sides = [side[np.unique(inputs[side], axis=0, return_index=True)[1]] for side in sides]
    first, second = (np.sort(side)[-4 * _SOME :] for side in sides)
    gaps = spatial.distance.cdist(units[first], units[second])
    gaps += 1e-3 * np.linalg.norm(units[first], axis=1)[:, None]
    row, column = np.unravel_index(gaps.argmin(), gaps.shape)
    return [first[row], second[column]]


@dataclasses.dataclass(frozen=True)
class Witness:
    """A stored call that mattered to an answer.

    Attributes:
        score: A number, or a list of limit states.
        blur: By how much each input may have been rounded, and ``slack`` the score.
        has_ties: The score takes some values often, so two calls may agree in spite of noise.
    """

    inputs: np.ndarray
    score: Any
    blur: np.ndarray
    slack: Any
    has_ties: bool

    def as_printed(self, inputs: np.ndarray, scores: np.ndarray) -> "Witness":
        """Allowing for the digits that a table of these calls may have lost."""
        if max(_digits(x)[0] for x in self.inputs) > 15:
            return self
        # Round numbers were more likely chosen than rounded, and one that never varies surely was.
        steps = np.array([*map(_last_digit, inputs.T, self.inputs)])
        blur = np.minimum(steps, 0.01 * abs(self.inputs)) / 2 * (np.ptp(inputs, axis=0) > 0)
        last = [*map(_last_digit, scores.reshape(len(scores), -1).T, np.ravel(self.score))]
        slack = (self.slack + np.reshape(last, np.shape(self.score)) / 2).tolist()
        return dataclasses.replace(self, blur=blur, slack=slack)

    def refuted_by(self, call: Callable[[np.ndarray], Any]) -> list[Any]:
        """The new scores if they differ beyond their noise, and else nothing.

        Further calls move within the blur, so that their spread includes that of the rounding.
        """
        random, news = np.random.default_rng(0), [call(self.inputs)]
        stored, slacks = np.ravel(self.score), np.ravel(self.slack)
        for place, (score, slack) in enumerate(zip(stored, slacks, strict=True)):
            for number in range(1, _MOST_TIED_CALLS + 1):
                if number > len(news):
                    news.append(
                        call(self.inputs + self.blur * random.uniform(-1, 1, len(self.blur)))
                    )
                own = [np.ravel(new)[place] for new in news[:number]]
                if (differs := self._differs(score, slack, own, len(stored))) is not None:
                    break
            if differs:
                return news
        return []

    def _differs(self, score: float, slack: float, news: list[float], tests: int) -> bool | None:
        """``None`` if it takes another call to tell.

        Under noise, the stored score's distance from the new ones' mean follows Student's law.
        """
        if math.isclose(news[-1], score, rel_tol=1e-12, abs_tol=slack):
            return False
        if len(news) == 1:
            return None
        with np.errstate(all="ignore"):
            gap = abs(np.mean(news) - score) - slack
            distance = gap / (np.std(news, ddof=1) * (1 + 1 / len(news)) ** 0.5)
        if distance <= _NEAR:
            return False
        chance = tests * np.nan_to_num(2 * stats.t.sf(distance, len(news) - 1))
        if len(news) == (_MOST_TIED_CALLS if self.has_ties else _MOST_CALLS):
            return bool(chance < _IN_THE_END)
        return True if chance < _PLAINLY and not self.has_ties else None


def _digits(number: float) -> tuple[int, int]:
    """The significant digits of a float's shortest form, and the power of ten of the last."""
    if number == 0 or not math.isfinite(number):
        return 0, 0
    mantissa, power = np.format_float_scientific(abs(number), trim="-").split("e")
    count = len(mantissa.replace(".", ""))
    return count, int(power) + 1 - count


def _last_digit(column: np.ndarray, number: float) -> float:
    """The step of a number in a column that has fixed decimals, or fixed significant digits."""
    counts, powers = np.transpose([_digits(x) for x in [*column[-_SOME:], number]])
    return 10.0 ** max(powers.min(), powers[-1] + counts[-1] - counts.max() if number else -400)
