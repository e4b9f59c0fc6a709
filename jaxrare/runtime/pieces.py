"""Parts of a step that are compiled by themselves, so that most need not see the model.

An engine writes its step once, as calls of pieces joined by ``branch`` and ``repeat``. Inside a
transform that is ordinary JAX code. On the host each piece is a program, compiled when it is first
called. A ``shared`` one gets only the model's outline, so every model of that dimension reuses it.
The code between pieces only hands arrays on.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.sharding import Mesh

from jaxrare.primitives.pytrees import is_key, pytree, static, when
from jaxrare.runtime import shelves
from jaxrare.runtime.devices import hardware
from jaxrare.runtime.settings import outside_transforms

T = TypeVar("T")

# Up to four cores generate a program's code. More parts would only cost more time in all.
FULL: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 4}
# With LLVM's first level of optimisation, and with the older CPU code generator of jaxlib 0.10, a
# program compiles twice as fast. The widest vectors win back the speed that this costs.
QUICK = FULL | {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
QUICK |= {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
# Without LLVM's optimiser a program compiles three times faster, and runs ten times slower.
LIGHT = QUICK | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# On a CPU these two fuse some large sums wrongly, without an error (JAX's issues 39103 and 39257).
SOUND: dict[str, Any] = (
    {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
    if jaxlib.__version__ in ("0.10.2", "0.11.0")
    else {}
)
# Timing rival kernels for a GPU doubles the work of compiling, and made no question faster.
_UNTUNED = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}


@pytree
class Program:
    """An engine or a model, with its arrays set apart from the leaves that are compiled in."""

    arrays: list[Any]
    constants: tuple[Any, ...] = static()
    structure: Any = static()
    mesh: Mesh | None = static()

    @classmethod
    def of(cls, engine: Any, mesh: Mesh | None = None) -> "Program":
        """Split an engine, so that new array values reuse the compiled program."""
        leaves, structure = jax.tree.flatten(engine)
        arrays = [leaf if hasattr(leaf, "dtype") else None for leaf in leaves]
        constants = tuple(None if hasattr(leaf, "dtype") else leaf for leaf in leaves)
        return cls(arrays, constants, structure, mesh)

    @property
    def engine(self) -> Any:
        """The engine, put together again."""
        pairs = zip(self.arrays, self.constants, strict=True)
        return self.structure.unflatten([c if a is None else a for a, c in pairs])

    @functools.cached_property
    def shelf(self) -> shelves.Shelf:
        """Where all that has been compiled for this engine, or for one like it, is kept."""
        return shelves.shelf_of((self.constants, self.structure, self.mesh))


class Compiled:
    """``jax.jit`` for a function of a program and arrays, under any compiler options."""

    def __init__(self, function: Callable[..., Any], donates: bool = False) -> None:
        self.function, self._donated = function, (1,) * donates

    def __call__(self, options: dict[str, Any], program: Program, *arguments: Any) -> Any:
        # Inside a transform, compiler options are refused and donated buffers draw a warning.
        variant = None
        if outside_transforms():
            own = {"cpu": options, "gpu": _UNTUNED}.get(hardware(program.mesh).platform, {})
            variant = tuple(own.items())
        return self._jitted(variant, program.shelf)(program.arrays, *arguments)

    def shapes(self, program: Program, *arguments: Any) -> Any:
        """Those of the result, from a trace that a call inside a transform will reuse."""
        return self._jitted(None, program.shelf).eval_shape(program.arrays, *arguments)

    def _jitted(self, variant: Any, shelf: shelves.Shelf) -> Any:
        if (self, variant) not in shelf.jitted:
            # As a static argument, a user's function would stay in JAX's caches for good.
            fixed = shelf.fixed

            @functools.wraps(self.function)
            def run(arrays: list[Any], *arguments: Any) -> Any:
                shelves.make_room()
                return self.function(Program(arrays, *fixed), *arguments)

            shelf.jitted[self, variant] = (
                jax.jit(run)
                if variant is None
                else jax.jit(
                    run, donate_argnums=self._donated, compiler_options=dict(variant) | SOUND
                )
            )
        return shelf.jitted[self, variant]


def piece(
    *,
    shared: bool = True,
    light: bool | Callable[[Any], bool] = False,
    hot: bool = False,
    donates: bool = False,
) -> Callable[[T], T]:
    """Decorate a function of an engine or a model, and then of arrays.

    Args:
        shared: It sees only the outline of the model.
        light: It does hardly any work; or a function that says so of an engine.
        hot: Most of a run is spent in it, so it gets the best code if the engine ``is_long``.
        donates: It may overwrite its second argument.
    """

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def run(program: Program, *arguments: Any) -> Any:
            return jax.tree.map(_definite, function(program.engine, *arguments))

        compiled = Compiled(run, donates)

        @functools.wraps(function)
        def call(owner: Any, *arguments: Any) -> Any:
            options = LIGHT if (light(owner) if callable(light) else light) else QUICK
            options = FULL if hot and owner.is_long else options
            return compiled(options, _program(owner, shared), *arguments)

        return call

    return decorate


def peek(array: Any) -> Any:
    """A small array, for the condition of a ``branch``."""
    return np.asarray(array) if outside_transforms() else array


def branch(condition: Any, update: Callable[[T], T], state: T) -> T:
    """Apply ``update``, which calls pieces, if the condition holds."""
    if not outside_transforms():
        return when(jnp.asarray(condition), update, state)
    return update(state) if condition else state


def repeat(times: Any, update: Callable[[T], T], state: T) -> T:
    """Apply ``update``, which calls pieces, so many times."""
    if not outside_transforms():
        return jax.lax.fori_loop(0, times, lambda _, state: update(state), state)
    for _ in range(int(times)):
        state = update(state)
    return state


def _program(owner: Any, shared: bool) -> Program:
    """An engine is frozen, so on the host it is split once for all its steps."""
    lasts = outside_transforms() and hasattr(owner, "step")
    known = vars(owner).setdefault("_programs", {}) if lasts else {}
    if shared not in known:
        outlined = shared and not getattr(owner, "needs_model", False)
        program = Program.of(_outlined(owner) if outlined else owner)
        known[shared] = _on_device(program) if lasts else program
    return known[shared]


def _on_device(program: Program) -> Program:
    """Each call would copy the host's arrays again."""
    hosted = [isinstance(leaf, np.ndarray | np.generic) for leaf in program.arrays]
    copies = iter(jax.device_put(list(itertools.compress(program.arrays, hosted))))
    pairs = zip(program.arrays, hosted, strict=True)
    return replace(program, arrays=[next(copies) if moved else leaf for leaf, moved in pairs])


def _outlined(engine: Any) -> Any:
    def is_model(node: Any) -> bool:
        return hasattr(type(node), "outline")

    return jax.tree.map(lambda x: x.outline if is_model(x) else x, engine, is_leaf=is_model)


def _definite(leaf: Any) -> Any:
    """A weak type would make the next piece compile again."""
    leaf = jnp.asarray(leaf)
    return leaf if is_key(leaf) or not leaf.weak_type else leaf.astype(leaf.dtype)
