"""A score and the law of its inputs."""

import copy
import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any, Literal, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrare.models.caller import Caller
from jaxrare.models.counts import guarded
from jaxrare.models.external import External, Handle, evaluate
from jaxrare.models.functions import Function, Signature
from jaxrare.models.inputs import InputMap
from jaxrare.models.memory import batch_size, in_batches, work_of
from jaxrare.models.outline import Outline
from jaxrare.models.outputs import SEVERAL, Form
from jaxrare.models.params import as_arguments, copied, packed, unpacked
from jaxrare.models.seeds import with_integers, with_keys
from jaxrare.models.systems import System
from jaxrare.primitives import noise
from jaxrare.primitives.fusion import once
from jaxrare.primitives.pytrees import raw, take
from jaxrare.primitives.tangents import is_real
from jaxrare.results.status import NanScoreError
from jaxrare.runtime.identity import Code
from jaxrare.runtime.settings import plain_settings
from jaxrare.runtime.shelves import Keeper, keeper_of

_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
# Its trace outlasts an edit of the score.
_mapped = jax.jit(InputMap.__call__)


class PrecisionError(ValueError):
    """The question cannot be put in float32."""


@dataclasses.dataclass(frozen=True)
class _Source:
    """What a model was made from, before anything was rounded. ``wide`` keeps maps in float64."""

    laws: Any
    dependence: dict[str, Any]
    inputs: InputMap
    params: Any
    wide: dict[bool, InputMap] = dataclasses.field(default_factory=dict)


@jax.tree_util.register_pytree_node_class
class Model:
    """A score of random inputs. It is fixed when it is made, whatever then happens to its parts.

    Args:
        score: A JAX function of one sample, or ``external(function)``. It returns a scalar, or
            a dict or an array of limit states for ``probability(..., system=)``.
            With ``params`` it is called as ``score(sample, params)``.
        inputs: A number of standard normals, or a pytree of constants, a ``Seed``, and laws from
            SciPy or NumPyro. Array parameters make an array-shaped entry.
        correlation: The matrix of a Gaussian copula, with the random inputs in the order written.
            It is the correlation of the underlying normals.
        pearson: Instead, the correlation matrix of the variables themselves.
        spearman: Instead, the correlation matrix of their ranks.
        copula: Instead, one of ``jaxrare.copulas``, over all random inputs.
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

    # A model that has passed through JAX as a pytree has lost this.
    _source: _Source | None = None
    # And this, which is a ``Reduction`` if its evidence has a cheaper form.
    _reduction: Any = None
    # A question makes a score's limit states into this.
    _system: System | None = None

    @plain_settings()
    def __init__(
        self,
        score: Callable[..., Any] | External,
        inputs: Any,
        *,
        correlation: Any = None,
        pearson: Any = None,
        spearman: Any = None,
        copula: Any = None,
        transform: Callable[[Any], Any] | None = None,
        params: Any = None,
        nan: Literal["raise", "safe", "failed"] = "raise",
    ) -> None:
        self._set_score(score)
        if transform is not None and not callable(transform):
            raise TypeError(f"transform must be a function; got {transform!r}.")
        if nan not in ("raise", "safe", "failed"):
            raise ValueError(f"nan must be 'raise', 'safe' or 'failed'; got {nan!r}.")
        self._transform, self.nan = Function(transform), nan
        dependence = {"correlation": correlation, "pearson": pearson, "spearman": spearman}
        dependence["copula"] = copula
        exact = copied(InputMap.of(inputs, **dependence))
        self._inputs, self._params, self._lenient = on_device(exact), packed(params), False
        self._source = _Source(inputs, dependence, exact, copied(params))
        self._read_transform()
        self._read_score()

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
        model._source = self._source and dataclasses.replace(self._source, params=copied(params))
        if jax.tree.map(jax.typeof, model._params) != jax.tree.map(jax.typeof, self._params):
            model._score.check_unchanged(*model._score.traces[:1])
            model._read_score()
        return model

    @plain_settings()
    def with_score(self, score: Callable[..., Any] | External) -> "Model":
        """Another score of the same inputs. If the model has ``params``, it gets them too."""
        model = copy.copy(self)
        model._set_score(score)
        model._read_score()
        return model

    @property
    def dimension(self) -> int:
        """The number of standard normals behind one sample."""
        return self._inputs.dimension

    size = dimension

    @property
    def skips_inactive(self) -> bool:
        """Whether masked lanes go unevaluated, as they do outside JAX."""
        return self._outside is not None

    @property
    def outline(self) -> Outline:
        """What the programs that all models share may know of this one."""
        return self._inputs.outline

    @property
    def rare_edges(self) -> Any:
        """As the outline has them."""
        return self.outline.rare_edges

    def sample(self, key: Array, walks: int) -> Float[Array, "walks dimension"]:
        """Independent standard normals."""
        return noise.normal(key, (walks, self.dimension))

    def variables(self, states: Float[Array, "walks dimension"]) -> Any:
        """The user's variables for each row of standard normals."""
        return self._plain_variables(states)[0]

    def crowded(self, states: Float[Array, "walks dimension"]) -> Array:
        """Whether the walks sit where the rounding of an input decides their probability."""
        return self.outline.crowded(states)

    def evaluate(self, states: Array, active: Bool[Array, " walks"]) -> tuple[Array, Array]:
        """The scores, and where the evaluation itself broke down."""
        if self._outside is not None:
            outputs, broken = self._outputs_at(states, active)
            return self._system.score(outputs) if self._system else outputs, broken
        return in_batches(self._evaluate, states, self._working)

    def _outputs_at(self, states: Array, active: Array) -> tuple[Array, Array]:
        """The same with a row of limit states for each sample, if the model is a system."""
        variables, lost = self._plain_variables(states)
        outputs, broken = self._outputs_from(variables, active)
        return outputs, broken | lost | self._undefined(variables)

    def _outputs_from(self, variables: Any, active: Array) -> tuple[Array, Array]:
        """The same for samples in the user's variables."""
        if self._outside is not None:
            flags = self._lenient, self.nan == "raise" and not self._lenient
            shape = (self._system.form.size,) if self._system else ()
            return evaluate(self._outside, variables, active, self._data, shape, *flags)
        if self._inputs.seeds:
            normals = jax.ShapeDtypeStruct((self.dimension,), jnp.result_type(float))
            variables = with_keys(variables, jax.eval_shape(self._variables, normals)[0])
        return in_batches(jax.vmap(self._outputs), variables, self._score.working)

    @property
    def _working(self) -> int:
        return max(self._transform.working, self._score.working)

    def check_threshold(self, threshold: float) -> None:
        """Refuse a threshold near which an integer score would be rounded."""
        if self._integer and np.inf > abs(threshold) >= 2 / jnp.finfo(jnp.result_type(float)).eps:
            raise PrecisionError(
                f"The score is an integer, and near {threshold:.0f} float32 cannot tell "
                "neighbouring integers apart. Subtract the threshold inside the score, "
                "or enable float64."
            )

    def fingerprint(self) -> dict[str, Any]:
        """The laws, the data and the code, and for another installation's sake, some values.

        An external score may be slow or noisy, so it is known by its stored calls instead.
        """
        radii = np.ones(4) if is_external(self) else np.linspace(0.5, 8, 512)
        angles = np.outer(np.arange(1, len(radii) + 1), np.sqrt(np.arange(self.dimension) + 2.5))
        # The last term leans all inputs one way, as the sums in many scores require.
        lean = np.cos(np.arange(len(radii)))[:, None] / self.dimension**0.5
        probes = jnp.asarray(radii[:, None] * (np.sin(1e3 * angles) + lean))
        scores = (
            np.zeros(0)
            if is_external(self)
            else self.evaluate(probes, jnp.ones(len(radii), bool))[0]
        )
        functions = zip((self._transform, self._score), self._captured, strict=True)
        programs = [function.program(own) for function, own in functions if function.traces]
        return {
            "inputs": [np.asarray(leaf) for leaf in jax.tree.leaves(self.variables(probes[:4]))],
            "params": [
                hashlib.sha256(np.asarray(raw(leaf)).tobytes()).hexdigest()
                for leaf in jax.tree.leaves(self._params)
            ],
            "score": np.asarray(scores),
            "nan": self.nan,
            "laws": input_map(self, exact=True).summary() if self._source else None,
            "code": Code.of(programs),
        } | (self._system.described() if self._system else {})

    def raise_failure(self, state: Array) -> NoReturn:
        """Raise what an external score raised, or show the input that gave NaN."""
        sample = take(jax.device_get(self.variables(jnp.asarray(state)[None])), 0)
        if (caller := caller_of(self)) and (error := caller.error) is not None:
            caller.error = None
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
        failure = NanScoreError(f"The score is NaN at the input {sample!r}. {advice}", sample)
        failure._state = np.asarray(state)  # type: ignore[attr-defined]
        raise failure

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Tables and data are arguments of a compiled program. Functions are compiled in."""
        fixed = self._score, self._transform, self.nan, self._integer, self._lenient
        return (self._inputs, self._params, self._captured, self._outside, self._system), fixed

    @classmethod
    def tree_unflatten(cls, fixed: tuple[Any, ...], arrays: tuple[Any, ...]) -> "Model":
        """The inverse of ``tree_flatten``."""
        model = object.__new__(cls)
        model._inputs, model._params, model._captured, model._outside, model._system = arrays
        model._score, model._transform, model.nan, model._integer, model._lenient = fixed
        return model

    def __repr__(self) -> str:
        name = getattr(self._score.function, "__name__", "score")
        return f"Model({name}, {self.dimension} random inputs)"

    def _set_score(self, score: Any) -> None:
        if not (callable(score) or isinstance(score, External)):
            raise TypeError(f"score must be a function of one sample; got {score!r}.")
        self._outside = Handle.of(score) if isinstance(score, External) else None
        self._score = Function(None if is_external(self) else score)
        self._score_keeper: Keeper | None = None
        self._reduction = self._system = None

    @property
    def _data(self) -> tuple[Any, ...]:
        return as_arguments(self._params)

    def _variables(self, normals: Array) -> tuple[Any, Array]:
        """One sample, and whether the transform overflowed a count."""
        return self._transformed(_mapped(self._inputs, normals))

    def _transformed(self, variables: Any) -> tuple[Any, Array]:
        if self._transform.function is None:
            return variables, jnp.bool_(False)
        transform = functools.partial(self._transform, self._captured[0])
        variables, lost = guarded(transform, variables, self._transform.powers)
        # A key that the transform has split off must be one that its integer gives back.
        return with_keys(with_integers(variables), variables), lost

    def _plain_variables(self, states: Array) -> tuple[Any, Array]:
        """Many samples, with integers for their keys."""
        plain = jax.vmap(lambda normals: with_integers(self._variables(normals)))
        return in_batches(plain, states, self._transform.working)

    def _evaluate(self, states: Array) -> tuple[Array, Array]:
        variables, lost = jax.vmap(self._variables)(states)
        broken = lost | self._undefined(variables)
        # A score computed twice may differ in its last bit, and ties rest on that bit.
        scores, lost = once(lambda: jax.vmap(self._scored)(variables), states[0, 0])
        return scores, lost | broken

    def _scored(self, sample: Any) -> tuple[Array, Array]:
        """One score, and whether it overflowed a count."""
        outputs, lost = self._outputs(sample)
        return self._system.score(outputs) if self._system else outputs, lost

    def _outputs(self, sample: Any) -> tuple[Array, Array]:
        """The same before a system's limit states are joined."""

        def outputs(sample: Any) -> Array:
            result = self._score(self._captured[1], sample, *self._data)
            if self._system:
                return jnp.hstack([jnp.ravel(x).astype(float) for x in jax.tree.leaves(result)])
            if not Form.of(result).is_single:
                raise ValueError(
                    f"The score returns {self._score.results[0]!r}, not one real scalar. {SEVERAL}"
                )
            return jnp.asarray(result).astype(float)

        return guarded(outputs, sample, self._score.powers)

    def _overflows(self, normals: Array) -> bool:
        sample, lost = self._variables(normals)
        return bool(lost or (not is_external(self) and self._scored(sample)[1]))

    def _undefined(self, variables: Any) -> Array:
        """The lanes with a NaN *input*, which the user's rule for NaN scores does not cover."""
        leaves = [] if self.nan == "raise" else jax.tree.leaves(with_integers(variables))
        each = (jnp.isnan(leaf).reshape(len(leaf), -1).any(1) for leaf in leaves)
        return functools.reduce(jnp.logical_or, each, jnp.bool_(False))

    def _read_transform(self) -> None:
        self._captured: tuple[Any, Any] = [], []
        if self._transform.function is not None:
            signatures = self._signatures([None, None], with_data=False)
            self._transform, captured = Function.of(self._transform.function, *signatures)
            self._captured, self._transform_keeper = (captured, []), keeper_of(self._transform)

    def _read_score(self) -> None:
        """Trace the score, and note whether it is an integer."""
        self._captured, self._integer = (self._captured[0], []), False
        if is_external(self):
            return
        signatures = self._signatures(self._transform.results or [None, None], with_data=True)
        try:
            traced, captured = Function.of(self._score.function, *signatures)
        except (TypeError, IndexError, ValueError) as error:
            if not _met_tracer(error):
                raise
            raise TypeError(
                "JAX cannot trace the score. Write it with jax.numpy, and with jnp.where in place "
                "of a Python branch or a slice that depends on its inputs. Or wrap it: "
                "Model(jaxrare.external(score), ...). "
                f"JAX said: {str(error).splitlines()[0]}"
            ) from error
        result = traced.results[0]
        is_single = Form.of(result).is_single
        self._score, self._captured = traced, (self._captured[0], captured)
        self._score_keeper = keeper_of(traced)
        self._integer = is_single and bool(jnp.issubdtype(result.dtype, jnp.integer))

    def _signatures(self, samples: list[Any], with_data: bool) -> list[Signature]:
        """Of a sample, by default of the inputs: in the working precision, and in float64."""

        def signature(sample: Any, inputs: Any, params: Any) -> Signature:
            normals = jax.ShapeDtypeStruct((self.dimension,), jnp.result_type(float))
            sample = _mapped.eval_shape(inputs, normals) if sample is None else sample
            return Signature.of((sample, as_arguments(params) if with_data else ()))

        found = [signature(samples[0], self._inputs, self._params)]
        if len(samples) > 1 and not found[0].wide:
            with jax.enable_x64():
                params = packed(self._source.params) if self._source else self._params
                parts = jax.eval_shape(lambda: on_device((input_map(self, exact=True), params)))
                found.append(signature(samples[1], *parts))
        return found


def input_map(model: Model, exact: bool = False) -> InputMap:
    """A model's map from standard normals to its inputs; on the host if it is to be ``exact``."""
    return model._source.inputs if exact and model._source else model._inputs


def on_device(tree: Any) -> Any:
    """In the working precision."""
    with np.errstate(over="ignore"):
        return jax.tree.map(
            lambda x: jnp.asarray(
                copy.copy(x) if isinstance(x, np.ndarray) else x, float if is_real(x) else None
            ),
            tree,
        )


def is_external(model: Any) -> bool:
    """Whether a model's score runs outside JAX."""
    return isinstance(model, Model) and model.skips_inactive


def is_random(model: Any) -> bool:
    """Whether a model has a ``Seed``."""
    return isinstance(model, Model) and bool(model._inputs.seeds)


def call_work(model: Model) -> float:
    """About the numbers that one call writes, with its inputs."""
    functions = (function for function in (model._transform, model._score) if function.traces)
    return model.dimension + sum(work_of(function.traces[0].jaxpr) for function in functions)


def score_of_one(model: Model, normals: Array) -> Array:
    """A JAX score at one point, with none of the library's own code around it."""
    return model._scored(model._variables(normals)[0])[0]


def most_at_once(model: Model) -> int:
    """How many samples can be scored side by side."""
    return batch_size(model._working)


def caller_of(model: Model) -> Caller | None:
    """What calls a model's outside score, if it has one."""
    return model._outside and model._outside.caller  # type: ignore[return-value]


def without_score(model: Model) -> Model:
    """The model's inputs and transform alone, whose programs outlast an edit of the score."""
    model = copy.copy(model)
    model._score, model._captured = Function(None), (model._captured[0], [])
    model._params, model._outside, model._integer, model.nan = None, None, False, "raise"
    model._system = None
    return model


def system_of(model: Any) -> System | None:
    """How a model's limit states are joined, if they are."""
    return model._system if isinstance(model, Model) else None


def as_system(model: Model, system: System) -> Model:
    """The model whose score is the system's margin."""
    model = copy.copy(model)
    model._system, model._integer, model._reduction = system, False, None
    return model


def lenient(model: Model) -> Model:
    """The same model, except that an exception in an outside score counts as a NaN."""
    model = copy.copy(model)
    model._lenient = True
    return model


def _met_tracer(error: Exception) -> bool:
    causes = error, error.__cause__
    return "Tracer" in str(error) or any(isinstance(cause, _UNTRACEABLE) for cause in causes)
