"""The long run of a chain with several wells, from the small chain of its moves between them.

Time is cut into legs, each from one core until another. The chain kept to a well gives the rate of
legs from there to each other core and to the target, and the share of their time in the event.
Plain paths guess at all of these. Whichever guess matters most is then made well, in turn.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrare.markov import chains, pilots
from jaxrare.markov.derived import TargetSet
from jaxrare.markov.solving.elimination import expected_visits
from jaxrare.markov.starts.wide import Widened, first_of
from jaxrare.markov.wells.confined import Confined, Towards, tally
from jaxrare.markov.wells.cores import BROKEN, TARGET
from jaxrare.markov.wells.search import COPIES, WellSearch
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import take
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status

# Takes a model, a coordinate and its threshold, and whether to count arrivals rather than time.
Split = Callable[[Any, Any, float, bool], Outcome]

# Plain paths first run for this many steps, within limits on that in settling times. With one such
# time and no doublings, three wells or a shallow pair end in `other_well`.
_TICKS, _SETTLINGS = 2**13, (1, 32)
_CHUNK, _DOUBLINGS = 4096, 7
# Plain paths serve for what they will see this often by their last doubling.
_COMMON = 100
# From so many paths on, their spread is a sound error.
_ENOUGH = 24
# A leg is taken to begin at the home, which moves its length by this share of the settling. That
# counts in a shallow double well.
_ENTRANCE = 1 / 8
_NEVER, _FAR = 1e-150, 1000
_START_BATCHES = 16


class Weighing:
    """``values[i, j]`` is the rate from well ``i`` to well ``j``. The last column is the rate to
    the target if paths stop there, and else the share of time in the event."""

    def __init__(self, search: WellSearch, split: Split, goal: float, wide: Widened | None) -> None:
        self._search, self._split, self._goal = search, split, goal
        self._stops, size = bool(search.cores.stops), len(search.wells)
        self._cores = search.cores.in_use()
        self.values, self.errors = np.zeros((2, size, size + 1))
        self._seen, self._final = np.zeros((size, size + 1)), np.eye(size, size + 1, dtype=bool)
        self._totals, self._settling = np.zeros((size, COPIES, BROKEN + 3)), np.zeros(size)
        self._states = [take(well.home, [0] * COPIES) for well in search.wells]
        self._doubled, self._statuses = np.zeros(size, int), np.zeros(self.values.shape, int)
        self._starts = self._first_places(wide) if self._stops else np.eye(size + 1)[:1]
        for well in range(size):
            # Paths from the home see too little of the tails until they have settled. Their way
            # to another core takes about as long as that well takes to settle.
            self._tally(well, max(each.steps for each in search.wells))
        for well in range(size):
            self._walk(well)

    def outcome(self) -> Outcome:
        """Improve the guesses until none matters. The errors add up by the delta method."""
        for _ in range(self.values.size + _DOUBLINGS * len(self.values)):
            doubts = np.where(self._final, 0, self._doubts())
            if doubts.max() <= self._goal:
                break
            well, column = map(int, np.unravel_index(doubts.argmax(), doubts.shape))
            left = _DOUBLINGS - self._doubled[well]
            if left and (self._seen[well, column] + 1) * 2**left >= _COMMON:
                self._doubled[well] += 1
                self._walk(well)
            else:
                self._split_for(well, column)
        known = self.values > 0
        ways_out = known if self._stops else known[:, :-1]
        if not (known[:, -1].any() and ways_out.any(1).all() and known[:, 1:-1].any(0).all()):
            # Scouts went between these wells, so a pilot that found no way has failed.
            raise pilots.PilotStopped(Status.OTHER_WELL)
        value = self._answer(self.values)
        variance = (self._doubts() ** 2).sum() + self._entrance_error() ** 2
        if self._stops:
            times = self._starts[:, :-1] @ self._times(self.values).sum(1)
            variance += times.var() / len(times) / value**2
        spent = Counter.of(self._search.run.spent)
        return Outcome(
            1.0, np.sqrt(variance), np.log(value), np.int32(self._status()), spent, COPIES
        )

    def details(self) -> dict[str, Any]:
        """A typical state of each well, its share of the time, and the rates between them."""
        times = self._spent(self.values)
        shares, rates = times / times.sum(), self.values[:, :-1]
        return {"wells": self._search.homes, "well_shares": shares, "well_rates": rates}

    def _times(self, values: np.ndarray) -> np.ndarray:
        """The time in each well from each: until the target, or else until back in the first."""
        rates = np.maximum(values[:, :-1], _NEVER) * (1 - np.eye(len(values)))
        exits = np.maximum(values[:, -1], _NEVER) if self._stops else rates[:, 0].copy()
        rates[:, 0] *= self._stops
        totals = rates.sum(1) + exits
        return expected_visits(rates / totals[:, None], exits / totals) / totals

    def _spent(self, values: np.ndarray) -> np.ndarray:
        return self._starts.mean(0)[:-1] @ self._times(values)

    def _answer(self, values: np.ndarray) -> float:
        times = self._spent(values)
        return times.sum() if self._stops else max(times @ values[:, -1] / times.sum(), _NEVER)

    def _doubts(self) -> np.ndarray:
        """How far each number's error moves the log of the answer.

        Numbers that were never seen could hide each other, so the others are tried both at 0 and
        at their largest.
        """
        doubts = np.zeros_like(self.values)
        for base in (self.values, np.where(self.values > 0, self.values, self.errors)):
            for entry in zip(*np.nonzero(self.errors), strict=True):
                low, high = base.copy(), base.copy()
                value, error = self.values[entry], self.errors[entry]
                low[entry], high[entry] = value, value + error
                change = abs(np.log(self._answer(high) / self._answer(low)))
                doubts[entry] = max(doubts[entry], change)
        return doubts

    def _status(self) -> int:
        """The gravest doubt about a number that would matter if it were far larger."""
        status, value = 0, self._answer(self.values)
        for entry in zip(*np.nonzero(self._statuses), strict=True):
            values = self.values.copy()
            values[entry] *= _FAR
            if abs(np.log(self._answer(values) / value)) > self._goal:
                status = max(status, self._statuses[entry])
        return status

    def _entrance_error(self) -> float:
        leaving = self.values.sum(1) if self._stops else self.values[:, :-1].sum(1)
        times = self._spent(self.values)
        moved = times * leaving * self._settling * _ENTRANCE
        if self._stops:
            return moved.sum() / times.sum()
        return moved @ abs(self.values[:, -1] / self._answer(self.values) - 1) / times.sum()

    def _confined(self, well: int) -> Confined:
        search = self._search
        return Confined(search.model, self._cores, np.int32(well), take(search.wells[well].home, 0))

    def _walk(self, well: int) -> None:
        """Run the well's plain paths on, and renew the guesses that rest on them."""
        search, size, totals = self._search, len(self.values), self._totals[well]
        steps = search.wells[well].steps
        ticks = steps * int(np.clip(_TICKS // steps, *_SETTLINGS))
        ticks *= 2 ** max(int(self._doubled[well]) - 1, 0)
        earlier = totals[:, -1].mean()
        totals += self._tally(well, ticks)
        counts, times = totals[:, [*range(size), TARGET if self._stops else -2]], totals[:, -1]
        self._settling[well] = (times.mean() - earlier) * steps / ticks
        means, seen = counts.sum(0) / times.sum(), (counts > 0).sum(0)
        errors = np.sqrt(((counts - means * times[:, None]) ** 2).sum(0)) / times.sum()
        # Three more visits could have been missed, each to the event as long as the settling.
        unit = np.append(np.ones(size), 1 if self._stops else self._settling[well])
        errors += (seen < _ENOUGH) * 3 * unit / times.sum()
        renewed = ~self._final[well]
        self.values[well, renewed], self.errors[well, renewed] = means[renewed], errors[renewed]
        self._seen[well] = seen
        self._final[well] |= (self._doubled[well] == _DOUBLINGS) & (seen >= _COMMON)

    def _tally(self, well: int, ticks: int) -> np.ndarray:
        """The totals of the well's plain paths over so many more steps."""
        search, chunk, totals = self._search, min(ticks, _CHUNK), np.zeros_like(self._totals[well])
        for _ in range(-(-ticks // chunk)):
            search.run.charge(COPIES * chunk)
            paths = search.seed(), self._states[well], np.int32(chunk)
            self._states[well], news = pilots.call(tally, self._confined(well), *paths)
            if (broken := news[:, BROKEN]).any():
                state = take(self._states[well], broken.argmax())
                chains.raise_failure(chains.steps_of(search.model), state)
            totals += news
        return totals

    def _split_for(self, well: int, column: int) -> None:
        is_event = column == len(self.values)
        towards = Towards(self._cores, np.int32(TARGET if is_event else column))
        model = self._confined(well).as_model()
        found = self._split(model, towards, towards.threshold, self._stops or not is_event)
        blocked = found.status == Status.PILOT_DIED and not self._seen[well, column]
        blocked = blocked and self._lies_between(well, column, towards)
        # A doubt about leaps comes with a value, and is passed on if that value matters.
        valued = found.status == Status.RARE_STEP and found.mantissa > 0
        if found.status >= Status.EXTINCT and not (blocked or valued):
            raise pilots.PilotStopped(Status.OTHER_WELL)
        unit = 0.0 if blocked else np.exp(float(found.log_scale))
        self.values[well, column], self.errors[well, column] = (
            found.mantissa * unit,
            found.error * unit,
        )
        self._final[well, column] = True
        self._statuses[well, column] = 0 if blocked else found.status

    def _lies_between(self, well: int, column: int, towards: Towards) -> bool:
        """Whether a third well is farther along the way. Its core would end every path."""
        heights = pilots.call(TargetSet.heights, TargetSet(towards, None), self._search.homes)
        return bool((heights > heights[well])[np.arange(len(heights)) != column].any())

    def _first_places(self, wide: Widened | None) -> np.ndarray:
        """For each of many paths from the start, its weight at the place that it comes to."""
        search, places, logs = self._search, np.zeros(0, int), np.zeros(0)
        for _ in range(_START_BATCHES * (1 if wide is None else _START_BATCHES)):
            states, rarity = pilots.call(
                _first, (chains.steps_of(search.model), wide), search.seeds()
            )
            paths = search.release(states, int(search.run.max_steps))
            logs = np.append(logs, rarity.log_weights if rarity else np.zeros(COPIES))
            # The time to the first core is left out, which only a stay in a well makes harmless.
            hasty = search.is_passing and paths.places.any()
            if hasty or paths.free.any() or (paths.places == BROKEN).any():
                raise pilots.PilotStopped(Status.OTHER_WELL)
            places = np.append(places, np.minimum(paths.places, len(self.values)))
        return np.eye(len(self.values) + 1)[places] * np.exp(logs)[:, None]


def _first(start: tuple[Any, Widened | None], seeds: Any) -> Any:
    return first_of(*start, seeds)
