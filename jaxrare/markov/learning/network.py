"""A small network for the log of a committor, and its fit with optax.

The output is a ``logsumexp`` of several heads, since a committor is a sum over the ways to the
target, and the log of each is often close to linear. Its numbers are a dict, so that a checkpoint
can hold them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxrare.primitives.descent import descend

Network = dict[str, Any]

# One head would cost two queues in tandem an eighth more steps.
_HIDDEN, _HEADS = 32, 16
_SAMPLE, _BATCH, _ITERATIONS = 16_384, 256, 256
_CHUNK = 8192
# The log of the most that one example may pull, against an ordinary one. It saves those queues a
# seventh of their steps.
_LOG_MOST_PULL = 3.5


def features(states: Any, heights: Float[Array, " lanes"]) -> Float[Array, "lanes features"]:
    """Every number of each state, and last the user's coordinate."""
    columns = [leaf.reshape(len(heights), -1) for leaf in jax.tree.leaves((states, heights))]
    return jnp.nan_to_num(jnp.concatenate(columns, 1, dtype=float), posinf=0.0, neginf=0.0)


def ramp(size: int, slope: float = 0.0, top: float = 0.0, level: float = 0.0) -> Network:
    """The network whose output is ``level + slope * (coordinate - top)``."""
    weights = {
        "hidden": np.zeros((size, _HIDDEN)),
        "thresholds": np.zeros(_HIDDEN),
        "heads": np.zeros((_HIDDEN, _HEADS)),
        "direct": np.zeros((size, _HEADS)),
        "offsets": np.zeros(_HEADS),
    }
    weights["direct"][-1] = slope
    centre = np.append(np.zeros(size - 1), top)
    units = {"centre": centre, "scale": np.ones(size), "level": level, "gain": 1.0}
    return _in_working_precision({"weights": weights, **units})


def untrained(random: np.random.Generator, inputs: np.ndarray, logs: np.ndarray) -> Network:
    """Random weights, in the units of some examples and of a first guess at their logs."""
    size, spread = inputs.shape[1], inputs.std(0, dtype=float)
    weights = {
        "hidden": random.normal(size=(size, _HIDDEN)) / np.sqrt(size),
        "thresholds": random.normal(size=_HIDDEN) / 2,
        "heads": 0.1 * random.normal(size=(_HIDDEN, _HEADS)) / np.sqrt(_HIDDEN),
        "direct": 0.1 * random.normal(size=(size, _HEADS)) / np.sqrt(size),
        "offsets": np.zeros(_HEADS),
    }
    units = {"centre": inputs.mean(0, dtype=float), "scale": np.where(spread > 0, spread, 1)}
    units |= {"level": logs.mean(), "gain": max(logs.std(), 1)}
    return _in_working_precision({"weights": weights, **units})


def log_values(network: Network, inputs: Float[Array, "... features"]) -> Float[Array, "..."]:
    """The network's output."""
    weights, scores = network["weights"], (inputs - network["centre"]) / network["scale"]
    excess = scores @ weights["hidden"] + weights["thresholds"]
    hidden = (excess + jnp.sqrt(excess**2 + 1)) / 2
    heads = hidden @ weights["heads"] + scores @ weights["direct"] + weights["offsets"]
    return network["level"] + jax.nn.logsumexp(network["gain"] * heads, -1) - np.log(_HEADS)


def predict(network: Network, inputs: np.ndarray) -> np.ndarray:
    """The same on the host, for any number of rows, with one compiled program."""
    padded = np.pad(inputs, ((0, -len(inputs) % _CHUNK), (0, 0)))
    chunks = [_log_values(network, chunk) for chunk in padded.reshape(-1, _CHUNK, inputs.shape[1])]
    return np.concatenate([np.zeros(0), *chunks])[: len(inputs)]


def fit(
    random: np.random.Generator,
    network: Network,
    inputs: np.ndarray,
    logs: np.ndarray,
    log_units: np.ndarray | None = None,
    chances: np.ndarray | None = None,
) -> Network:
    """Regress ``exp(output)`` on noisy values ``exp(logs)``, which may be zero.

    An example pulls on the output with ``(value - exp(output)) / unit``, so the fit tends to the
    mean of the values. The unit is by default ``exp(output)``. Examples are drawn by ``chances``.
    """
    rows = random.choice(
        len(inputs), _SAMPLE, p=None if chances is None else chances / chances.sum()
    )
    examples = inputs[rows], logs[rows], None if log_units is None else log_units[rows]
    batches = random.integers(_SAMPLE, size=(_ITERATIONS, _BATCH), dtype=np.int32)
    return jax.device_get(_fit(network, _in_working_precision(examples), batches))


_log_values = jax.jit(log_values)


@jax.jit
def _fit(network: Network, examples: Any, batches: Array) -> Network:
    def loss(weights: Any, rows: Array) -> Array:
        inputs, logs, log_units = jax.tree.map(lambda leaf: leaf[rows], examples)
        outputs = log_values(network | {"weights": weights}, inputs)
        units = outputs if log_units is None else log_units
        guess, value = (jnp.exp(jnp.minimum(x - units, _LOG_MOST_PULL)) for x in (outputs, logs))
        return (jax.lax.stop_gradient(guess - value) * outputs).mean()

    schedule = optax.warmup_cosine_decay_schedule(0, 0.03, 16, _ITERATIONS)
    optimiser = optax.adam(lambda step: schedule(step) / network["gain"] ** 0.5, b2=0.95)
    weights, _ = descend(loss, network["weights"], optimiser, _ITERATIONS, batches)
    return network | {"weights": weights}


def _in_working_precision(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(float)), tree)
