"""A guess at the value of every state: from a table where it is known, else from a network."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxrare.markov.learning import network
from jaxrare.markov.tilting.sums import AbsorbedProcess, Arrivals
from jaxrare.primitives.noise import mixed

MOST_STATES = 16_384
_SLOTS = 8


def hashes(states: Any) -> UInt32[Array, "lanes 2"]:
    """64 bits for each state. A collision would spoil a guess, and never bias an estimate."""
    words = jnp.concatenate([_words(leaf) for leaf in jax.tree.leaves(states)], 1)
    salts = np.random.default_rng(0).integers(2**32, size=(2, words.shape[1]), dtype=np.uint32)
    return jnp.stack([mixed(words + salt).sum(1, jnp.uint32) for salt in salts], 1)


def table(keys: UInt32[np.ndarray, "states 2"], logs: np.ndarray) -> dict[str, np.ndarray]:
    """A hash table of fixed size. One word of a key picks a row, and the other is its tag."""
    rows = keys[:, 0] % MOST_STATES
    order = np.argsort(rows, kind="stable")
    slots = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    kept, slots = order[slots < _SLOTS], slots[slots < _SLOTS]
    tags = np.zeros((MOST_STATES, _SLOTS), np.uint32)
    values = np.full(tags.shape, -np.inf, jnp.result_type(float))
    tags[rows[kept], slots], values[rows[kept], slots] = keys[kept, 1], logs[kept]
    return {"tags": tags, "logs": values}


def log_guesses(guide: dict[str, Any], arrivals: Arrivals) -> Float[Array, " lanes"]:
    """The log value of each state; ``-inf`` if it is unknown and there is no network."""
    keys, stored = hashes(arrivals.states), guide["table"]
    rows = (keys[:, 0] % MOST_STATES).astype(jnp.int32)
    logs = jnp.where(stored["tags"][rows] == keys[:, 1:], stored["logs"][rows], -jnp.inf).max(1)
    if guide["network"] is not None:
        inputs = network.features(arrivals.states, arrivals.heights)
        guessed = jnp.minimum(network.log_values(guide["network"], inputs), guide["log_ceiling"])
        logs = jnp.where(logs > -jnp.inf, logs, jnp.where(jnp.isnan(guessed), -jnp.inf, guessed))
    return jnp.where(arrivals.ends, jnp.log(arrivals.paid), logs)


def guessed_committor(
    model: tuple[AbsorbedProcess, dict[str, Any]], states: Any
) -> Float[Array, " lanes"]:
    """The committor as a term for a chance guesses it."""
    absorbed, term = model
    return jnp.exp(log_guesses(term["guide"], absorbed.arrivals(term["rewards"], states)))


def _words(leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        # Both zeros are one state.
        bits = jax.lax.bitcast_convert_type(leaf.astype(jnp.float32), jnp.uint32)
        leaf = jnp.where(leaf == 0, 0, bits)
    return leaf.astype(jnp.uint32).reshape(len(leaf), -1)
