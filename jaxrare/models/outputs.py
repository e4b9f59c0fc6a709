"""The form of what a score returns, when that is several numbers."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.primitives.pytrees import is_traced

SEVERAL = (
    "Reduce it to one number, for example with .sum() or .max(). Or if these are limit states, ask "
    "for a probability with system='series' (any of them fails) or system='parallel' (all do)."
)


def is_scalar(value: Any) -> bool:
    """Whether a value is one real number, of Python, NumPy or JAX."""
    numeric = isinstance(value, numbers.Real | np.ndarray | np.bool_ | jax.Array)
    return numeric and np.ndim(value) == 0


@dataclasses.dataclass(frozen=True)
class Form:
    """A pytree of real arrays, whose numbers in a row are the *limit states*."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, result: Any, batch_axes: int = 0) -> "Form":
        """That of a result, or of its shapes."""
        leaves, structure = jax.tree.flatten(result)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        kinds = jnp.bool_, jnp.integer, jnp.floating
        is_real = all(any(jnp.issubdtype(leaf.dtype, kind) for kind in kinds) for leaf in leaves)
        form = cls(structure, tuple(tuple(leaf.shape[batch_axes:]) for leaf in leaves))
        if not (is_real and form.size):
            raise ValueError(
                "The score must return one real scalar for one sample, or a dict or an array of "
                f"them; got {result!r}."
            )
        return form

    @property
    def size(self) -> int:
        """The number of limit states."""
        return sum(map(math.prod, self.shapes))

    @property
    def is_single(self) -> bool:
        """Whether it is one plain number."""
        return self.shapes == ((),) and jax.tree_util.treedef_is_leaf(self.structure)

    @property
    def example(self) -> Any:
        """Zeros in this form."""
        return self.unflat(np.zeros(self.size))

    def flat(self, result: Any, batch: tuple[int, ...] = ()) -> np.ndarray:
        """On the host, a row of floats for each sample. One NaN stands for them all."""
        if isinstance(result, float | np.floating) and np.isnan(result):
            return np.full((*batch, self.size), np.nan)
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(result)]
        if Form.of(result, len(batch)) != self or any(
            x.shape[: len(batch)] != batch for x in leaves
        ):
            each = f" for each of {batch[0]} samples, along a first axis" if batch else ""
            raise ValueError(
                f"The external score must return the form {self.example!r}{each}, as it first "
                f"did; got {result!r}."
            )
        return np.concatenate([leaf.reshape(*batch, -1) for leaf in leaves], -1, dtype=float)

    def unflat(self, rows: Any) -> Any:
        """Numbers along the last axis, in this form."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        return self.structure.unflatten(
            rows[..., start:end].reshape((*rows.shape[:-1], *shape))[()]
            for start, end, shape in parts
        )

    def spread(self, name: str, value: Any) -> Any:
        """A number for each limit state, from one for them all or some in this form."""
        xp: Any = jnp if is_traced(value) else np
        kind = jnp.result_type(float) if xp is jnp else float

        def over(own: Any, part: Any) -> Any:
            return jax.tree.map(lambda x: xp.broadcast_to(xp.asarray(own, kind), x.shape), part)

        def parts(own: Any, like: Any) -> Any:
            """Parts are matched by name if they have one. A list serves for an array."""
            if isinstance(like, np.ndarray | np.generic) or is_scalar(own):
                return over(own, like)
            children = jax.tree.leaves_with_path(like, is_leaf=lambda node: node is not like)
            own = own._asdict() if hasattr(own, "_asdict") else own
            if not isinstance(own, dict) and isinstance(like, list | tuple):
                return [parts(x, child) for x, (_, child) in zip(own, children, strict=True)]
            named = {getattr(key, "key", getattr(key, "name", None)): x for (key,), x in children}
            own = own if isinstance(own, dict) else vars(own)
            if own.keys() != named.keys():
                raise ValueError
            return [parts(own[key], child) for key, child in named.items()]

        try:
            limits = xp.concatenate(
                [x.ravel() for x in jax.tree.leaves(parts(value, self.example))]
            )
        except (TypeError, ValueError):
            limits = None
        if limits is None or (xp is np and np.isnan(limits).any()):
            raise ValueError(
                f"With system=, {name} must be one number, or numbers in the form of the score, "
                f"which is {self.example!r}; got {value!r}."
            )
        return limits
