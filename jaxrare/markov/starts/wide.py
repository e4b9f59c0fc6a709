"""First states from a wide law, with their weights, so that a rare start cannot go unseen.

Each random number of a start stands for a standard normal. Half of the states are ordinary. In
most others about one, or about three, of those normals are spread evenly over a long range. In the
rest all of them are shifted together. A state's weight is its true density over that of this
mixture, and so is at most 2.
"""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Bool, Float

from jaxrare.markov import chains, pilots
from jaxrare.markov.chain import Chain, has_nan
from jaxrare.markov.derived import Clock
from jaxrare.markov.draws import gamma_quantile
from jaxrare.markov.jump_process import JumpProcess
from jaxrare.markov.rewriting import Rewriting
from jaxrare.markov.starts.laws import Laws
from jaxrare.markov.starts.parts import Parts
from jaxrare.models.marginals import Steps
from jaxrare.models.params import as_arguments
from jaxrare.primitives.noise import mixed
from jaxrare.primitives.pytrees import choose, pytree, take
from jaxrare.primitives.streams import Seeds, map_keyed, new_seeds
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.settings import outside_transforms

# The range, in deviations. A discrete law's values stay moderate, however rare they are.
_REACH, _DISCRETE_REACH, _NEAR_THE_END = 8.0, 13.0, 7.3
# Draws with less weight lie so far out in a tail that float32 rounds their chance by 1%.
_LOG_COARSE = math.log(1e-3)
# No plain run would meet a state with less weight than this.
LOG_REMOTE = math.log(1e-6)
_PRECISE_DRAWS, _PRECISE_KEPT, _MOST_NUMBERS = 2**14, 2**12, 2**24
# The draws that are widened, and the turns that a loop of unknown length is taken to make.
_REMEMBERED, _TURNS = 128, 6


@pytree
class Rarity:
    """Of each first state.

    Attributes:
        doubtful: The state is so rare that its weight, or that of still rarer ones, is in doubt.
    """

    log_weights: Float[Array, " lanes"]
    doubtful: Bool[Array, " lanes"]


@pytree
class Widened:
    """The wide law of a chain's start.

    Attributes:
        precise: For a start that draws from its key, rare states with their log weights, as float64
            draws them. They stand in for those of float32, whose normals end at 5.4.
    """

    model: Chain | JumpProcess
    precise: Any = None

    @classmethod
    def of(cls, model: Chain | JumpProcess, key: Array) -> "Widened":
        """With precise states, where the host can draw them."""
        chain = chains.steps_of(model)
        if isinstance(chain.own_start, Laws) or not outside_transforms():
            return cls(model)
        like = pilots.first_state(chain)
        size = pilots.parts(chain)
        seeds = new_seeds(key, max(min(_PRECISE_DRAWS, _MOST_NUMBERS // size), 256))
        # A start need not work in float64.
        with contextlib.suppress(TypeError, ValueError), jax.enable_x64():
            states, logs = pilots.call(_drawn, chain, seeds)
            rows = np.flatnonzero(logs < _LOG_COARSE)
            rows = np.resize(rows, min(_PRECISE_KEPT, len(seeds))) if len(rows) else rows
            states = jax.tree.map(lambda leaf, old: leaf[rows].astype(old.dtype), states, like)
            return cls(model, (states, logs[rows].astype(np.float32)) if len(rows) else None)
        return cls(model)

    @property
    def chain(self) -> Chain:
        """The model's steps."""
        return chains.steps_of(self.model)

    def first(self, seeds: Seeds) -> tuple[Any, Rarity]:
        """A first state for each seed. Where the model is undefined, a remote one has no weight."""
        states, rarity = self._from_mixture(seeds)
        has_ended = Clock(self.model).durations(states) == jnp.inf
        undefined = has_nan(states) | (self.chain.stuck(states) & ~has_ended)
        logs = rarity.log_weights
        dropped = undefined & (logs < LOG_REMOTE)
        states = choose(dropped, take(states, logs.argmax(keepdims=True)), states)
        return states, Rarity(jnp.where(dropped, -jnp.inf, logs), rarity.doubtful)

    def _from_mixture(self, seeds: Seeds) -> tuple[Any, Rarity]:
        if isinstance(laws := self.chain.own_start, Laws):
            states, logs, doubtful = jax.vmap(lambda key: _from_laws(laws, key))(_keys(seeds))
            return _definite(states), Rarity(logs, doubtful)
        states, logs = _drawn(self.chain, seeds)
        coarse = logs < _LOG_COARSE
        if self.precise is not None:
            rows = map_keyed(lambda key: jax.random.choice(key, len(self.precise[1])), ~seeds)
            others = take(jax.tree.map(jnp.asarray, self.precise), rows)
            states, logs = choose(coarse, others, (states, logs))
        return states, Rarity(logs, coarse)


def widened(model: Chain | JumpProcess, key: Array, plan: Limits) -> Widened | None:
    """If its start is random, and the run does not go on from one that began otherwise."""
    is_older = plan.saved("question") and not plan.saved("widened")
    if is_older or not chains.steps_of(model).starts_at_random:
        return None
    return Widened.of(model, jax.random.fold_in(key, 2**31 - 3))


def first_of(chain: Chain, wide: Widened | None, seeds: Seeds) -> tuple[Any, Rarity | None]:
    """First states: from the wide law if there is one, and else the chain's own."""
    return (chain.begin(seeds), None) if wide is None else wide.first(seeds)


def _keys(seeds: Seeds) -> Array:
    """Every kind of draw works with these."""
    return jax.random.wrap_key_data(seeds, impl="threefry2x32")


def _definite(states: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), states)


def _from_laws(laws: Laws, key: Array) -> tuple[Any, Array, Array]:
    """A discrete value is weighed as a whole, whichever normal was behind it."""
    size, keys = laws.inputs.dimension, jax.random.split(key, 3)
    reaches, parts = np.full(size, _REACH, np.float32), Parts.of(size, size)
    discrete = [(law, place) for law, place in laws.entries if isinstance(law, Steps)]
    for _, place in discrete:
        reaches[place] = _DISCRETE_REACH
    (marks, places), own = jax.random.uniform(keys[0], (2, size)), parts.pick(keys[1])
    normals = jax.random.normal(keys[2], (size,)) + own.shifts
    normals = jnp.where(marks < own.chances, reaches * (2 * places - 1), normals)
    logs = parts.at_points(normals, reaches)
    for law, place in discrete:
        low, high = (edges.ravel() for edges in law.around(normals[place].reshape(law.shape)))
        # A sliver between two edges is as good as a point.
        in_bins = parts.in_bins(low, high, _DISCRETE_REACH)
        logs = logs.at[:, place].set(jnp.where(high - low > 1e-3, in_bins, logs[:, place]))
    doubtful = (abs(normals) > _NEAR_THE_END) & (reaches == _REACH)
    return laws.at(normals), parts.log_weight(logs.sum(1)), doubtful.any()


def _drawn(chain: Chain, seeds: Seeds) -> tuple[Any, Array]:
    """States and log weights from a start that draws from its key."""

    def one(key: Array) -> tuple[Any, Array]:
        own, aside = jax.random.split(key)
        trace = jax.make_jaxpr(
            lambda key: chain.start(key, *as_arguments(chain.params)), return_shape=True
        )
        program, shapes = trace(own)
        parts = Parts.of(*(Rewriting.numbers(program.jaxpr, turns) for turns in (1, _TURNS)))
        first = jnp.zeros(len(parts.shifts)), jnp.zeros((_REMEMBERED, 2), jnp.uint32)
        leaves, (logs, _) = _Widening(parts, parts.pick(aside)).run(program, first, own)
        state = jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, leaves))
        return state, parts.log_weight(logs)

    states, logs = jax.vmap(one)(_keys(seeds))
    return _definite(states), logs


class _Widening(Rewriting):
    """Carries each part's log density, and the first word and the size of each draw so far.

    The new value of a draw follows from the old, so a key that is used twice still gives the same
    numbers, as in JAX's own Poisson draw. They are then weighed once. Draws that there is no room
    to remember are left alone, so a loop ends as it would.
    """

    def __init__(self, parts: Parts, own: Parts) -> None:
        self._parts, self._own = parts, own

    def bits(self, drawn: Array, carried: Any, is_uniform: bool) -> tuple[Array, Any]:
        width = jnp.iinfo(drawn.dtype).bits
        if width < 32 or not drawn.size:
            return drawn, carried
        words = drawn.astype(jnp.uint32)
        (spread, place), upper = self._choices(words), drawn >> (width - 1) == 1
        tail = jnp.where(upper, ~drawn, drawn)
        depths = -special.ndtri((tail.astype(float) + 0.5) * 2.0**-width)
        sides = jnp.where(upper, 1, -1)
        normals = jnp.where(spread, sides * _REACH * place, sides * depths + self._own.shifts)
        far = special.ndtr(-abs(normals)) * 2.0**width
        # The low bits stay random, since an integer is a remainder of them.
        low = jnp.exp2(jnp.floor(jnp.log2(far)).clip(12) - 12).round().astype(drawn.dtype) - 1
        tail = (far.astype(drawn.dtype) & ~low) | (tail & low)
        logs = self._parts.at_points(normals.ravel(), _REACH)
        return self._weighed(drawn, jnp.where(normals > 0, ~tail, tail), carried, words, logs)

    def gamma(self, drawn: Array, shape: Array, carried: Any) -> tuple[Array, Any]:
        """A variate that is spread is scaled to one of some quantiles."""
        words = jax.lax.bitcast_convert_type(drawn.astype(jnp.float32), jnp.uint32)
        spread, place = self._choices(words)
        normals, shape = np.linspace(-_REACH, _REACH, 9, dtype=np.float32), shape[..., None]
        scales = jnp.log(gamma_quantile(shape, normals) / shape).clip(-60)
        pick = (place * len(normals)).astype(jnp.int32).clip(0, len(normals) - 1)
        new = drawn + spread * jnp.take_along_axis(scales, pick[..., None], -1)[..., 0]
        gains = jnp.exp(new)[..., None] - jnp.exp(new[..., None] - scales) - shape * scales
        ratios = jax.nn.logsumexp(gains, -1).ravel() - math.log(len(normals))
        return self._weighed(drawn, new, carried, words, self._parts.mixed(ratios, 0))

    def _choices(self, words: Array) -> tuple[Array, Array]:
        """Which numbers are spread, and a uniform for each."""
        marks, places = ((mixed(x) + 0.5) * 2.0**-32 for x in (words, mixed(~words)))
        return marks < self._own.chances, places

    def _weighed(self, old: Array, new: Array, carried: Any, words: Array, logs: Array) -> Any:
        totals, seen = carried
        first, index = words.ravel()[0], jnp.arange(words.size, dtype=jnp.uint32)
        known, has_room = jnp.where(first == seen[:, 0], seen[:, 1], 0).max(), seen[0, 1] == 0
        totals += jnp.where((index >= known) & has_room, logs, 0).sum(1)
        more = jnp.vstack([seen[1:], jnp.stack([first, jnp.uint32(words.size)])])
        new = jnp.where(has_room | (index < known).reshape(old.shape), new, old)
        return new, (totals, jnp.where(has_room, more, seen))
