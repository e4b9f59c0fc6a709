"""First states from a wide law, with their weights, so that a rare start cannot go unseen.

Each random number of a start stands for a standard normal. Half of the states are ordinary. In the
others about one, or about three, of those normals are spread evenly over a long range. A state's
weight is its true density over that of this mixture, and so is at most 2.
"""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Bool, Float

from jaxrare.markov import pilots
from jaxrare.markov.chain import Chain
from jaxrare.markov.draws import gamma_quantile
from jaxrare.markov.rewriting import Rewriting
from jaxrare.markov.starts.laws import Laws
from jaxrare.models.marginals import Steps
from jaxrare.models.params import as_arguments
from jaxrare.primitives.noise import mixed
from jaxrare.primitives.pytrees import choose, pytree, take
from jaxrare.primitives.streams import Seeds, map_keyed, new_seeds
from jaxrare.runtime.controls import Limits
from jaxrare.runtime.settings import outside_transforms

# How many normals each part of the mixture widens.
_WIDENED = 0, 0, 1, 3
# The range, in deviations. A discrete law's values stay moderate, however rare they are.
_REACH, _DISCRETE_REACH, _NEAR_THE_END = 8.0, 13.0, 7.3
# Draws with less weight lie so far out in a tail that float32 rounds their chance by 1%.
_LOG_COARSE = math.log(1e-3)
_PRECISE_DRAWS, _PRECISE_KEPT, _MOST_NUMBERS = 2**14, 2**12, 2**24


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

    chain: Chain
    precise: Any = None

    @classmethod
    def of(cls, chain: Chain, key: Array) -> "Widened":
        """With precise states, where the host can draw them."""
        if isinstance(chain.own_start, Laws) or not outside_transforms():
            return cls(chain)
        like = pilots.first_state(chain)
        size = pilots.parts(chain)
        seeds = new_seeds(key, max(min(_PRECISE_DRAWS, _MOST_NUMBERS // size), 256))
        # A start need not work in float64.
        with contextlib.suppress(TypeError, ValueError), jax.enable_x64():
            states, logs = pilots.call(_drawn, chain, seeds)
            rows = np.flatnonzero(logs < _LOG_COARSE)
            rows = np.resize(rows, min(_PRECISE_KEPT, len(seeds))) if len(rows) else rows
            states = jax.tree.map(lambda leaf, old: leaf[rows].astype(old.dtype), states, like)
            return cls(chain, (states, logs[rows].astype(np.float32)) if len(rows) else None)
        return cls(chain)

    def first(self, seeds: Seeds) -> tuple[Any, Rarity]:
        """A first state for each seed."""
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


def widened(chain: Chain, key: Array, plan: Limits) -> Widened | None:
    """If its start is random, and the run does not go on from one that began otherwise."""
    if (plan.saved("question") and not plan.saved("widened")) or not chain.starts_at_random:
        return None
    return Widened.of(chain, jax.random.fold_in(key, 2**31 - 3))


def first_of(chain: Chain, wide: Widened | None, seeds: Seeds) -> tuple[Any, Rarity | None]:
    """First states: from the wide law if there is one, and else the chain's own."""
    return (chain.begin(seeds), None) if wide is None else wide.first(seeds)


def _keys(seeds: Seeds) -> Array:
    """Every kind of draw works with these."""
    return jax.random.wrap_key_data(seeds, impl="threefry2x32")


def _definite(states: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), states)


def _chances(numbers: int) -> Array:
    """For each part of the mixture, the chance that it widens one of so many numbers."""
    return jnp.asarray(np.minimum(np.array(_WIDENED) / max(numbers, 1), 1), float)


def _log_densities(chances: Array, log_ratios: Array) -> Float[Array, " parts"]:
    """Each part's density over the true one, from that ratio for each widened number."""
    chances = chances[:, None]
    return jnp.logaddexp(jnp.log1p(-chances), jnp.log(chances) + log_ratios.ravel()).sum(1)


def _log_weight(log_densities: Array) -> Array:
    return math.log(len(_WIDENED)) - jax.nn.logsumexp(log_densities)


def _log_ratios(normals: Array, reach: Any) -> Array:
    """The log of the even density over the normal one."""
    logs = normals**2 / 2 + jnp.log(math.sqrt(2 * math.pi) / (2 * reach))
    return jnp.where(abs(normals) <= reach, logs, -jnp.inf)


def _from_laws(laws: Laws, key: Array) -> tuple[Any, Array, Array]:
    """A discrete value is weighed as a whole, whichever normal was behind it."""
    size, keys = laws.inputs.dimension, jax.random.split(key, 3)
    reaches, chances = np.full(size, _REACH, np.float32), _chances(size)
    discrete = [(law, place) for law, place in laws.entries if isinstance(law, Steps)]
    for _, place in discrete:
        reaches[place] = _DISCRETE_REACH
    marks, places = jax.random.uniform(keys[0], (2, size))
    widened = marks < jax.random.choice(keys[1], chances)
    normals = jnp.where(widened, reaches * (2 * places - 1), jax.random.normal(keys[2], (size,)))
    log_ratios = _log_ratios(normals, reaches)
    for law, place in discrete:
        low, high = (edges.ravel() for edges in law.around(normals[place].reshape(law.shape)))
        low, high = jnp.where(low > 0, -high, low), jnp.where(low > 0, -low, high)
        below, upto = (special.log_ndtr(edges.clip(-60, 60)) for edges in (low, high))
        width = jnp.diff(jnp.stack([low, high]).clip(-_DISCRETE_REACH, _DISCRETE_REACH), axis=0)[0]
        logs = jnp.log(width / (2 * _DISCRETE_REACH)) - upto - jnp.log(-jnp.expm1(below - upto))
        # A sliver between two edges is as good as a point.
        log_ratios = log_ratios.at[place].set(jnp.where(width > 1e-3, logs, log_ratios[place]))
    doubtful = (abs(normals) > _NEAR_THE_END) & (reaches == _REACH)
    return laws.at(normals), _log_weight(_log_densities(chances, log_ratios)), doubtful.any()


def _drawn(chain: Chain, seeds: Seeds) -> tuple[Any, Array]:
    """States and log weights from a start that draws from its key."""

    def one(key: Array) -> tuple[Any, Array]:
        own, aside = jax.random.split(key)
        trace = jax.make_jaxpr(
            lambda key: chain.start(key, *as_arguments(chain.params)), return_shape=True
        )
        program, shapes = trace(own)
        chances = _chances(_Widening.numbers(program.jaxpr))
        widening = _Widening(chances, jax.random.choice(aside, chances))
        leaves, (logs, _) = widening.run(program, (0 * chances, jnp.zeros(2, jnp.uint32)), own)
        return jax.tree.structure(shapes).unflatten(map(jnp.asarray, leaves)), _log_weight(logs)

    states, logs = jax.vmap(one)(_keys(seeds))
    return _definite(states), logs


class _Widening(Rewriting):
    """Carries each part's log density, and the first word and the size of the latest draw.

    The new value of a draw follows from the old, so a key that is used twice in a row still gives
    the same numbers. They are then weighed once.
    """

    def __init__(self, chances: Array, chance: Array) -> None:
        self._chances, self._chance = chances, chance

    def bits(self, drawn: Array, carried: Any, is_uniform: bool) -> tuple[Array, Any]:
        width = jnp.iinfo(drawn.dtype).bits
        if width < 32 or not drawn.size:
            return drawn, carried
        reach, words = 6.2 if width == 32 else _REACH, drawn.astype(jnp.uint32)
        widened, place = self._choices(words)
        upper = drawn >> (width - 1) == 1
        tail = jnp.where(upper, ~drawn, drawn)
        far = special.ndtr(-reach * place) * 2.0**width
        # The low bits stay random, since an integer is a remainder of them.
        low = jnp.exp2(jnp.floor(jnp.log2(far)).clip(12) - 12).round().astype(drawn.dtype) - 1
        tail = jnp.where(widened, (far.astype(drawn.dtype) & ~low) | (tail & low), tail)
        normals = special.ndtri((tail.astype(float) + 0.5) * 2.0**-width).clip(-reach)
        carried = self._weighed(carried, words, _log_ratios(normals, reach))
        return jnp.where(upper, ~tail, tail), carried

    def gamma(self, drawn: Array, shape: Array, carried: Any) -> tuple[Array, Any]:
        """A widened variate is scaled to one of some quantiles."""
        words = jax.lax.bitcast_convert_type(drawn.astype(jnp.float32), jnp.uint32)
        widened, place = self._choices(words)
        normals = np.linspace(-_REACH, _REACH, 9, dtype=np.float32)
        logs = jnp.log(gamma_quantile(shape[..., None], normals) / shape[..., None]).clip(-60)
        pick = (place * len(normals)).astype(jnp.int32).clip(0, len(normals) - 1)
        drawn += jnp.where(widened, jnp.take_along_axis(logs, pick[..., None], -1)[..., 0], 0)
        gains = jnp.exp(drawn)[..., None] - jnp.exp(drawn[..., None] - logs)
        ratios = jax.nn.logsumexp(gains - shape[..., None] * logs, -1) - math.log(len(normals))
        return drawn, self._weighed(carried, words, ratios)

    def _choices(self, words: Array) -> tuple[Array, Array]:
        """Which numbers are widened, and a uniform for each."""
        marks, places = ((mixed(x) + 0.5) * 2.0**-32 for x in (words, mixed(~words)))
        return marks < self._chance, places

    def _weighed(self, carried: Any, words: Array, log_ratios: Array) -> Any:
        logs, (word, size) = carried
        first, index = words.ravel()[0], jnp.arange(words.size, dtype=jnp.uint32)
        size = jnp.where(first == word, size, 0)
        logs += _log_densities(self._chances, jnp.where(index < size, 0, log_ratios.ravel()))
        return logs, jnp.stack([first, jnp.maximum(size, words.size)])
