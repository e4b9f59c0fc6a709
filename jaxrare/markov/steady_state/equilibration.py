"""Finds how long a chain takes to forget its start, and a level that it often comes back to.

Independent copies run in windows that double in length, until the copies agree with each other
and with the window before.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrare.markov.chain import Dynamics
from jaxrare.markov.derived import Restarted
from jaxrare.markov.paths import Paths
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import choose, pytree, static, when
from jaxrare.primitives.streams import Seeds, new_seeds, offset
from jaxrare.results.outcome import Outcome
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress

_TICKS = 128
_CANDIDATES = 64
_FEWEST_CYCLES = 8
# A window's mean varies this little between copies once it spans about 20 correlation times.
# Without that test, a slow spiral in the plane is `ok` and a fifth off.
_MOST_DISAGREEMENT = 0.1
# The count of returns is flat near its peak, and cycles from a higher level are cheaper to finish.
# The peak itself costs a linear chain in the plane 40% more.
_NEAR_PEAK = 0.9


@pytree
class Window:
    """Sums over the present window, of heights measured from ``centre``.

    Attributes:
        candidates: Levels, taken from the heights at the window's start. Half are from the step
            before, since the copies of a periodic chain keep in step.
        returns: How often the copies have come down through each.
        arrivals: How often they have been at or above the threshold.
    """

    length: Int[Array, ""]
    candidates: Float[Array, " candidates"]
    returns: Float[Array, " candidates"]
    centre: Float[Array, ""]
    sums: Float[Array, " copies"]
    squares: Float[Array, " copies"]
    arrivals: Float[Array, ""]


@pytree
class Copies:
    """The copies, with their mean heights over the last window that has ended."""

    seed: Seeds
    paths: Paths
    window: Window
    means: Float[Array, " copies"]
    done: Bool[Array, ""]
    verdict: Int[Array, ""]
    evaluations: Counter


@pytree
class Equilibration:
    """An engine whose details are a level, its rate of returns and a window. It makes no estimate.

    A ``Restarted`` chain also stops once its copies arrive once a window, which is not rare.

    Attributes:
        level: The level to use, or NaN to choose one below the threshold.
        burn_in: If not negative, the copies count as settled after this many steps.
    """

    chain: Dynamics
    coordinate: Callable[[Any], Any]
    threshold: Any
    level: Any
    burn_in: Any
    max_steps: Any
    copies: int = static()
    # Starting takes no chain step.
    first_cost: ClassVar[int] = 0

    def init(self, key: Array) -> Copies:
        """Copies at their first states."""
        seed = new_seeds(key)
        paths = Paths.begin(self.chain, self.coordinate, offset(seed, jnp.arange(self.copies)))
        unknown = jnp.full(self.copies, jnp.nan, float)
        window = self._open(paths, paths.heights)
        return Copies(seed, paths, window, unknown, jnp.bool_(False), jnp.int32(0), Counter.of())

    def step(self, state: Copies) -> Copies:
        """Run the copies for a while, and judge the window if it has ended."""
        window = state.window

        def tick(_: Array, carry: tuple[Paths, Any, Array]) -> tuple[Paths, Any, Array]:
            before, totals, _ = carry
            seeds = offset(state.seed, jnp.arange(self.copies), before.ages + 1)
            after = before.advance(self.chain, self.coordinate, seeds)
            after = choose(jnp.isnan(before.heights), before, after)
            came_down = (before.heights[:, None] > window.candidates) & (
                after.heights[:, None] <= window.candidates
            )
            shifted = after.heights - window.centre
            arrivals = (after.heights >= self.threshold).sum(dtype=float) if self._restarts else 0
            news = came_down.sum(0, float), shifted, shifted**2, arrivals
            return after, jax.tree.map(jnp.add, totals, news), before.heights

        # Summing each batch of ticks apart keeps float32 accurate over a long window.
        totals = window.returns, window.sums, window.squares, window.arrivals
        first = state.paths, jax.tree.map(jnp.zeros_like, totals), state.paths.heights
        paths, extra, earlier = jax.lax.fori_loop(0, _TICKS, tick, first)
        returns, *sums = jax.tree.map(jnp.add, totals, extra)
        window = Window(window.length + _TICKS, window.candidates, returns, window.centre, *sums)
        evaluations = state.evaluations.add(_TICKS * self.copies)
        state = dataclasses.replace(state, paths=paths, window=window, evaluations=evaluations)
        due = 2 * window.length >= paths.ages.max()
        return when(due, lambda state: self._judge(state, earlier), state)

    def progress(self, state: Copies) -> Progress:
        """Where the run stands."""
        failed = jnp.isnan(state.paths.heights).any()
        fraction = state.paths.ages.max() / self.max_steps
        cost = _TICKS * self.copies
        return Progress(state.done | failed, state.evaluations, cost, fraction, failed)

    def report(self, state: Copies) -> tuple[Outcome, dict[str, Any]]:
        """The status, and what the last window showed."""
        status = jnp.select(
            [self.progress(state).failed, state.done],
            [Status.NAN_SCORE, state.verdict],
            Status.EVALUATION_LIMIT,
        )
        level, returns = self._best(state.window)
        details = {
            "level": level,
            "rate": returns / self.copies / state.window.length,
            "window": state.window.length,
            "arrivals": state.window.arrivals / self.copies,
            "states": state.paths.states,
            "offender": state.paths.diverged_state(),
        }
        return Outcome(0.0, 0.0, 0.0, status, state.evaluations, log_bound=0.0), details

    @property
    def _restarts(self) -> bool:
        return isinstance(self.chain, Restarted)

    def _open(self, paths: Paths, earlier: Array) -> Window:
        seen = jnp.append(paths.heights[: _CANDIDATES // 2], earlier[-_CANDIDATES // 2 :])
        nothing = jnp.zeros(self.copies)
        candidates = jnp.where(jnp.isnan(self.level), seen, self.level)
        centre = paths.heights.mean()
        sums = nothing, nothing, jnp.zeros(())
        return Window(jnp.int32(0), candidates, jnp.zeros_like(seen), centre, *sums)

    def _best(self, window: Window) -> tuple[Array, Array]:
        """The highest level with nearly the most returns (Bisewski and others, 4.4)."""
        returns = jnp.where(window.candidates < self.threshold, window.returns, 0)
        good = returns >= _NEAR_PEAK * returns.max()
        best = jnp.argmax(jnp.where(good, window.candidates, -jnp.inf))
        return window.candidates[best], returns[best]

    def _judge(self, state: Copies, earlier: Array) -> Copies:
        window, age = state.window, state.paths.ages.max()
        means = window.sums / window.length
        variance = window.squares.mean() / window.length - means.mean() ** 2
        changes = means + window.centre - state.means
        mixed = means.var() <= _MOST_DISAGREEMENT * variance
        # The copies of a queue that starts far too long agree with each other while it drains.
        steady = abs(changes.mean()) <= 4 * changes.std() / self.copies**0.5
        settled = jnp.where(self.burn_in < 0, mixed & steady, age - window.length >= self.burn_in)
        recurrent = self._best(window)[1] >= _FEWEST_CYCLES * self.copies
        verdict = jnp.select([~recurrent, ~settled], [Status.NO_RETURN, Status.NOT_STATIONARY])
        verdict = jnp.where(window.arrivals >= self.copies, Status.OK, verdict)
        done = (verdict == Status.OK) | (age > self.max_steps // 2)
        return dataclasses.replace(
            state,
            window=choose(done, window, self._open(state.paths, earlier)),
            means=means + window.centre,
            done=done,
            verdict=verdict.astype(jnp.int32),
        )
