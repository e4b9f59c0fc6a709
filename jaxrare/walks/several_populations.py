"""Several populations, reported as one run."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrare.models.probe import scores_of
from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import pytree, static, take, when
from jaxrare.results.outcome import Outcome, pool
from jaxrare.results.status import Status
from jaxrare.runtime.engine import Progress
from jaxrare.runtime.pieces import branch, peek, piece
from jaxrare.walks.population import RUNNING, Population
from jaxrare.walks.population_state import PopulationState

_PIVOT_DRAWS = 15


@pytree
class Replicas:
    """The plain average of many small populations, with its error from their spread."""

    population: Population
    copies: int = static()

    @property
    def first_cost(self) -> int:
        """The evaluations that ``init`` makes."""
        return self.copies * self.population.first_cost

    def init(self, key: Array) -> Any:
        """Each copy's first state."""
        return jax.vmap(self.population.init)(jax.random.split(key, self.copies))

    def step(self, state: Any) -> Any:
        """A step of each copy that has not ended."""
        return jax.vmap(self.population.step)(state)

    def progress(self, state: Any) -> Progress:
        """Where the copies stand."""
        return _together(jax.vmap(self.population.progress)(state))

    def report(self, state: Any) -> tuple[Outcome, Any]:
        """The average, and the details of the copy with the gravest status."""
        runs, details = jax.vmap(self.population.report)(state)
        # A few walks cannot judge their own error. Leaving out copies that have not ended would
        # favour short ones, so they are averaged in and their status is put back.
        plain = replace(
            runs, error=0 * runs.error, ancestors=jnp.ones(self.copies), status=0 * runs.status
        )
        pooled, worst = pool(plain), jnp.argmax(runs.status)
        # With too few copies for a spread, their own errors are the best there is.
        own = pool(replace(plain, error=runs.error))
        outcome = replace(
            pooled,
            error=pooled.error if self.copies >= 8 else own.error,
            status=runs.status[worst],
            degrees=self.copies - 1.0 if self.copies >= 8 else own.degrees,
            ancestors=self.copies if self.copies >= 8 else jnp.maximum(runs.ancestors, 1).sum(),
        )
        return outcome, take(details, worst)


@pytree
class Sides:
    """The population that is moving, up the score if ``sign`` is 1, and that of the other tail."""

    pivot: Array
    sign: Array
    moving: PopulationState
    resting: PopulationState


@pytree
class BothTails:
    """``E[X] = c + E[max(X - c, 0)] - E[max(c - X, 0)]``, with one population for each tail.

    Walks that only rise would leave a heavy lower tail to plain Monte Carlo. The pivot ``c`` is the
    median of a few separate draws.
    """

    population: Population

    @property
    def first_cost(self) -> int:
        """The evaluations that ``init`` makes."""
        return _PIVOT_DRAWS + 2 * self.population.first_cost

    @property
    def splits(self) -> bool:
        """As its population does."""
        return self.population.splits

    def init(self, key: Array) -> Sides:
        """The pivot, and the first state of each side."""
        one, draws, keys = self._first_draws(key)
        pivot, signs, pivots = self._pivot(scores_of(self.population.model, one, draws))
        sides = zip(pivots, signs, keys, strict=True)
        return Sides(pivot, signs[0], *(self._side(*side).init(key) for *side, key in sides))

    @piece(light=True)
    def _first_draws(self, key: Array) -> tuple[Any, Any, list[Array]]:
        pivot_key, key = jax.random.split(key)
        return 1.0, self.population.model.sample(pivot_key, _PIVOT_DRAWS), [*jax.random.split(key)]

    @piece(light=True)
    def _pivot(self, scores: Array) -> tuple[Array, list[Any], list[Array]]:
        pivot = jnp.nan_to_num(jnp.sort(scores)[_PIVOT_DRAWS // 2], posinf=0, neginf=0)
        return pivot, [1.0, -1.0], [pivot, -pivot]

    def step(self, state: Sides) -> Sides:
        """A step up the upper tail or, once that has ended, the lower."""
        state = when(state.moving.verdict != RUNNING, self._swapped, state)
        side = self._side(state.sign * state.pivot, state.sign)
        return replace(state, moving=side.step(state.moving))

    def stride(self, state: Sides, steps: Any, budget: Counter) -> tuple[Sides, Array]:
        """The same for a few rounds."""
        state = branch(peek(state.moving.verdict) != RUNNING, self._swapped, state)
        pivot, sign, spent = peek(state.pivot), peek(state.sign), state.resting.evaluations
        left = budget.exact() - jax.tree.map(peek, spent).exact() - _PIVOT_DRAWS
        # A side keeps its arrays on the device, as long as it is the same object.
        sides = vars(self).setdefault("_sides", {})
        if (place := (pivot.tobytes(), sign.tobytes())) not in sides:
            sides[place] = self._side(sign * pivot, sign)
        side = sides[place]
        moving, steps = side.stride(state.moving, steps, Counter.of(max(int(left), 0)))
        return replace(state, moving=moving), steps

    @staticmethod
    def _swapped(state: Sides) -> Sides:
        return Sides(state.pivot, -peek(state.sign), state.resting, state.moving)

    def progress(self, state: Sides) -> Progress:
        """Where the two sides stand."""
        each = _stack(*map(self.population.progress, (state.moving, state.resting)))
        progress = _together(each)
        evaluations = progress.evaluations.add(_PIVOT_DRAWS)
        return replace(progress, evaluations=evaluations, next_cost=each.next_cost[0])

    def report(self, state: Sides) -> tuple[Outcome, Any]:
        """The sum of the three parts."""
        pivot, signs = state.pivot, state.sign * jnp.array([1.0, -1.0])
        sides, details = jax.vmap(lambda sign, side: self._side(sign * pivot, sign).report(side))(
            signs, _stack(state.moving, state.resting)
        )
        log_scales = jnp.where(sides.mantissa != 0, sides.log_scale, -jnp.inf)
        top = jnp.maximum(log_scales.max(), jnp.log(jnp.abs(pivot)))
        # Ordinary sizes stay unscaled, so that the pivot keeps all its digits.
        log_scale = jnp.where(jnp.isfinite(top) & (jnp.abs(top) > 20), top, 0)
        units = jnp.exp(log_scales - log_scale)
        variances = (sides.error * units) ** 2
        shares = jnp.nan_to_num(variances / variances.sum(), nan=0.5)
        half = jnp.exp(-log_scale / 2)
        mantissa = jnp.where(pivot == 0, 0, pivot * half * half) + jnp.sum(
            signs * sides.mantissa * units
        )
        rounding = jnp.finfo(mantissa.dtype).eps * mantissa
        # One flat side only means that the score ends at the pivot.
        flat = sides.status == Status.FLAT_SCORE
        status = jnp.where(flat & ~flat.all(), Status.OK, sides.status).max()
        outcome = Outcome(
            mantissa=mantissa,
            error=jnp.hypot(jnp.sqrt(variances.sum()), rounding),
            log_scale=log_scale,
            status=status,
            evaluations=sides.evaluations.total().add(_PIVOT_DRAWS),
            degrees=1 / jnp.sum(shares**2 / sides.degrees),
            ancestors=1 / jnp.sum(shares / sides.ancestors),
            log_bound=jnp.where(status >= Status.INFINITE_MEAN, jnp.inf, jnp.nan),
        )
        worst = take(details, jnp.argmax(sides.status))
        if (both := details["reservoir"]) is not None:
            # Each side speaks for its own tail, and the upper one for the pivot too.
            beyond = both.walks.scores - (signs * pivot)[:, None]
            own = (beyond > 0) | ((beyond == 0) & (signs > 0)[:, None])
            worst["reservoir"] = replace(both, log_totals=jnp.where(own, both.log_totals, -jnp.inf))
            worst |= {"pivot": pivot, "signs": signs}
        return outcome, worst | {"tail_slope": details["tail_slope"].max()}

    def _side(self, signed_pivot: Array, sign: Array) -> Population:
        goal: Any = self.population.goal
        return replace(self.population, sign=sign, goal=replace(goal, pivot=signed_pivot))


def _stack(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), first, second)


def _together(each: Progress) -> Progress:
    return Progress(
        done=each.done.all() | each.failed.any(),
        evaluations=each.evaluations.total(),
        next_cost=jnp.minimum(jnp.sum(each.next_cost * 1.0 * ~each.done), 2.0**30).astype(
            jnp.int32
        ),
        fraction=jnp.where(each.done, 1, each.fraction).mean(),
        failed=each.failed.any(),
    )
