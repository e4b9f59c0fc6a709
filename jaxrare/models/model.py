"""A score and the law of its inputs."""

import copy
import functools
import hashlib
from collections.abc import Callable
from typing import Any, Literal, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrare.models.counts import guarded
from jaxrare.models.external import External
from jaxrare.models.functions import Function
from jaxrare.models.inputs import InputMap
from jaxrare.models.params import packed, unpacked
from jaxrare.primitives import noise
from jaxrare.primitives.fusion import once
from jaxrare.primitives.pytrees import raw, take
from jaxrare.results.status import NanScoreError
from jaxrare.runtime.settings import plain_settings

_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


@jax.tree_util.register_pytree_node_class
class Model:
    """A score of random inputs.

    Args:
        score: A JAX function of one sample that returns a scalar, or ``external(function)``.
            With ``params`` it is called as ``score(sample, params)``.
        inputs: A number of standard normals, or a pytree of constants and of distributions from
            SciPy or NumPyro. Array parameters make an array-shaped entry.
        correlation: The matrix of a Gaussian copula, with the random inputs in the order written.
            It is the correlation of the underlying normals.
        pearson: Instead, the correlation matrix of the variables themselves.
        spearman: Instead, the correlation matrix of their ranks.
        transform: Your own JAX map from the ``inputs`` to the variables that the score takes.
        params: Fixed data for the score, as a pytree of arrays or an Equinox module.
            See ``with_params``.
        nan: What a NaN score means: an error, or an input outside (``"safe"``) or inside
            (``"failed"``) the event.

    >>> import jaxrare as rare
    >>> from scipy import stats
    >>> inputs = {"strength": stats.lognorm(0.1, scale=9), "load": stats.gumbel_r(2, 0.4)}
    >>> beam = rare.Model(lambda x: x["strength"] - x["load"], inputs)
    >>> beam.dimension
    2
    """

    @plain_settings()
    def __init__(
        self,
        score: Callable[..., Any] | External,
        inputs: Any,
        *,
        correlation: Any = None,
        pearson: Any = None,
        spearman: Any = None,
        transform: Callable[[Any], Any] | None = None,
        params: Any = None,
        nan: Literal["raise", "safe", "failed"] = "raise",
    ) -> None:
        if not (callable(score) or isinstance(score, External)):
            raise TypeError(f"score must be a function of one sample; got {score!r}.")
        if transform is not None and not callable(transform):
            raise TypeError(f"transform must be a function; got {transform!r}.")
        if nan not in ("raise", "safe", "failed"):
            raise ValueError(f"nan must be 'raise', 'safe' or 'failed'; got {nan!r}.")
        self._score, self._transform, self.nan = Function(score), Function(transform), nan
        self._inputs = InputMap.of(
            inputs, correlation=correlation, pearson=pearson, spearman=spearman
        )
        self._params, self._lenient = packed(params), False
        self._integer = self._check_score()

    @property
    def params(self) -> Any:
        """The data that the score is given."""
        return unpacked(self._params)

    @plain_settings()
    def with_params(self, params: Any) -> "Model":
        """The same model with other data. Data of the same shape do not compile again."""
        if self.params is None:
            raise ValueError("This model has no params. Pass params= when making it.")
        model = copy.copy(self)
        model._params = packed(params)
        if jax.tree.map(jax.typeof, model._params) != jax.tree.map(jax.typeof, self._params):
            model._integer = model._check_score()
        return model

    @property
    def dimension(self) -> int:
        """The number of standard normals behind one sample."""
        return self._inputs.dimension

    size = dimension

    @property
    def skips_inactive(self) -> bool:
        """Whether masked lanes go unevaluated, as they do outside JAX."""
        return isinstance(self._score.function, External)

    def sample(self, key: Array, walks: int) -> Float[Array, "walks dimension"]:
        """Independent standard normals."""
        return noise.normal(key, (walks, self.dimension))

    def variables(self, states: Float[Array, "walks dimension"]) -> Any:
        """The user's variables for each row of standard normals."""
        return jax.vmap(self._variables)(states)[0]

    def crowded(self, states: Float[Array, "walks dimension"]) -> Array:
        """Whether the walks sit where the rounding of an input decides their probability."""
        return self._inputs.crowded(states)

    def evaluate(self, states: Array, active: Bool[Array, " walks"]) -> tuple[Array, Array]:
        """The scores, and where the evaluation itself broke down."""
        score, (variables, lost) = self._score.function, jax.vmap(self._variables)(states)
        broken = lost | self._undefined(variables)
        if isinstance(score, External):
            scores, raised = score.evaluate(variables, active, self._data, self._lenient)
            return scores, raised | broken
        # A score computed twice may differ in its last bit, and ties rest on that bit.
        scores, lost = once(lambda: jax.vmap(self._scored)(variables), states[0, 0])
        return scores, lost | broken

    def check_threshold(self, threshold: float) -> None:
        """Refuse a threshold near which an integer score would be rounded."""
        if self._integer and np.inf > abs(threshold) >= 2 / jnp.finfo(jnp.result_type(float)).eps:
            raise ValueError(
                f"The score is an integer, and near {threshold:.0f} float32 cannot tell "
                "neighbouring integers apart. Subtract the threshold inside the score, "
                "or enable float64."
            )

    def fingerprint(self) -> dict[str, Any]:
        """The variables and scores at fixed points, and the data.

        A JAX score is probed far into the tails. An external one may be slow or fragile, so it is
        probed at four ordinary points.
        """
        radii = np.ones(4) if self.skips_inactive else np.linspace(0.5, 8, 512)
        angles = np.outer(np.arange(1, len(radii) + 1), np.sqrt(np.arange(self.dimension) + 2.5))
        # The last term leans all inputs one way, as the sums in many scores require.
        lean = np.cos(np.arange(len(radii)))[:, None] / self.dimension**0.5
        probes = jnp.asarray(radii[:, None] * (np.sin(1e3 * angles) + lean))
        scores, broken = self.evaluate(probes, jnp.ones(len(radii), bool))
        if self.skips_inactive and broken.any():
            self.raise_failure(probes[jnp.argmax(jnp.isnan(scores))])
        return {
            "inputs": [np.asarray(leaf) for leaf in jax.tree.leaves(self.variables(probes[:4]))],
            "params": [
                hashlib.sha256(np.asarray(raw(leaf)).tobytes()).hexdigest()
                for leaf in jax.tree.leaves(self._params)
            ],
            "score": np.asarray(scores),
            "nan": self.nan,
        }

    def raise_failure(self, state: Array) -> NoReturn:
        """Raise what an external score raised, or show the input that gave NaN."""
        sample = take(jax.device_get(self.variables(jnp.asarray(state)[None])), 0)
        score = self._score.function
        if isinstance(score, External) and score.error is not None:
            error, score.error = score.error, None
            raise error
        if self._overflows(jnp.asarray(state)):
            raise ValueError(
                f"Integer arithmetic on a count overflows at the input {sample!r}. Convert the "
                "count first, as in n.astype(float) ** 3, or enable float64."
            )
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(sample)):
            advice = (
                "An input is itself NaN: the transform gave it, or the run went further into a "
                "tail than SciPy can invert. Pass your own transform= for that input."
            )
        else:
            advice = "Fix the score, or say what NaN means with Model(..., nan='safe') or 'failed'."
        raise NanScoreError(f"The score is NaN at the input {sample!r}. {advice}", sample)

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Tables and data are arguments of a compiled program. Functions are compiled in."""
        fixed = self._score, self._transform, self.nan, self._integer, self._lenient
        return (self._inputs, self._params, self._captured), fixed

    @classmethod
    def tree_unflatten(cls, fixed: tuple[Any, ...], arrays: tuple[Any, ...]) -> "Model":
        """The inverse of ``tree_flatten``."""
        model = object.__new__(cls)
        model._inputs, model._params, model._captured = arrays
        model._score, model._transform, model.nan, model._integer, model._lenient = fixed
        return model

    def __repr__(self) -> str:
        name = getattr(self._score.function, "__name__", "score")
        return f"Model({name}, {self.dimension} random inputs)"

    @property
    def _data(self) -> tuple[Any, ...]:
        return () if self._params is None else (self._params,)

    def _variables(self, normals: Array) -> tuple[Any, Array]:
        """One sample, and whether the transform overflowed a count."""
        variables = self._inputs(normals)
        if self._transform.function is None:
            return variables, jnp.bool_(False)
        return guarded(lambda x: self._transform(self._captured[0], x), variables)

    def _scored(self, sample: Any) -> tuple[Array, Array]:
        """One score, and whether it overflowed a count."""
        score = functools.partial(self._score, self._captured[1])
        return guarded(lambda x: jnp.asarray(score(x, *self._data)).astype(float), sample)

    def _overflows(self, normals: Array) -> bool:
        sample, lost = self._variables(normals)
        return bool(lost or (not self.skips_inactive and self._scored(sample)[1]))

    def _undefined(self, variables: Any) -> Array:
        """The lanes with a NaN *input*, which the user's rule for NaN scores does not cover."""
        leaves = [] if self.nan == "raise" else jax.tree.leaves(variables)
        each = (jnp.isnan(leaf).reshape(len(leaf), -1).any(1) for leaf in leaves)
        return functools.reduce(jnp.logical_or, each, jnp.bool_(False))

    def _check_score(self) -> bool:
        """Trace the score once, and return whether it is an integer."""
        normals = jax.ShapeDtypeStruct((self.dimension,), jnp.result_type(float))
        sample, score = (
            jax.eval_shape(functools.partial(self._inputs), normals),
            self._score.function,
        )
        self._captured: tuple[Any, Any] = [], []
        if self._transform.function is not None:
            self._transform, captured, sample = Function.of(self._transform.function, sample)
            self._captured = captured, []
        if isinstance(score, External):
            return False
        try:
            traced, captured, result = Function.of(score, sample, *self._data)
        except (TypeError, IndexError, ValueError) as error:
            if not _met_tracer(error):
                raise
            raise TypeError(
                "JAX cannot trace the score. Write it with jax.numpy and without Python branches "
                "on its inputs, or wrap it: Model(jaxrare.external(score), ...). "
                f"JAX said: {str(error).splitlines()[0]}"
            ) from error
        if getattr(result, "shape", None) != () or jnp.iscomplexobj(result):
            raise ValueError(
                f"The score must return one real scalar for one sample; got {result!r}. "
                "Reduce it, for example with .sum(), .max() or [0]."
            )
        self._score, self._captured = traced, (self._captured[0], captured)
        return bool(jnp.issubdtype(result.dtype, jnp.integer))


def input_map(model: Model) -> InputMap:
    """A model's map from standard normals to its inputs."""
    return model._inputs


def has_raised(model: Model) -> bool:
    """Whether an exception of an outside score is waiting for ``raise_failure``."""
    return getattr(model._score.function, "error", None) is not None and model.skips_inactive


def lenient(model: Model) -> Model:
    """The same model, except that an exception in an outside score counts as a NaN."""
    model = copy.copy(model)
    model._lenient = True
    return model


def _met_tracer(error: Exception) -> bool:
    if isinstance(error, TypeError):
        return isinstance(error, _UNTRACEABLE) or "Tracer" in str(error)
    return isinstance(error, _UNTRACEABLE) or isinstance(error.__cause__, _UNTRACEABLE)
