"""Parts of a step that are compiled by themselves, so that most need not see the model.

An engine writes its step once, as calls of pieces joined by ``branch``. Inside a transform that is
ordinary JAX code. On the host each piece is a program, and a ``shared`` one gets only the model's
outline, so every model of that dimension reuses it. The code between pieces only hands arrays on.
"""

import contextlib
import contextvars
import functools
import gc
import itertools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.sharding import Mesh

from jaxrare.primitives import code_space
from jaxrare.primitives.pytrees import is_key, is_own, pytree, static, when
from jaxrare.runtime import executables
from jaxrare.runtime.devices import hardware
from jaxrare.runtime.settings import outside_transforms

T = TypeVar("T")

# The older CPU code generator of jaxlib 0.10 compiles a third faster, and its code is a bit slower.
# Programs compile side by side, so each is left whole.
FULL: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 1}
QUICK = FULL | (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
)
# Without LLVM's optimiser a program compiles three times faster, and runs ten times slower.
LIGHT = QUICK | {"xla_backend_optimization_level": 0}
# On a CPU these two fuse some large sums wrongly, without an error (JAX's issues 39103 and 39257).
SOUND: dict[str, Any] = (
    {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
    if jaxlib.__version__ in ("0.10.2", "0.11.0")
    else {}
)

_REHEARSAL: contextvars.ContextVar[ThreadPoolExecutor | None] = contextvars.ContextVar(
    "rehearsal", default=None
)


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


class Compiled:
    """``jax.jit`` for a function of a program and arrays, under any compiler options."""

    def __init__(self, function: Callable[..., Any], donates: bool = False) -> None:
        self._function, self._donated = function, (1,) * donates
        self.nested, self._variants = jax.jit(function), dict[tuple[Any, ...], Any]()
        self._compiling: set[Future[Any]] = set()

    def __call__(self, options: dict[str, Any], program: Program, *arguments: Any) -> Any:
        # Inside a transform, compiler options are refused and donated buffers draw a warning.
        if not outside_transforms():
            return self.nested(program, *arguments)
        options = {} if hardware(program.mesh).is_accelerator else options
        if (variant := tuple(options.items())) not in self._variants:
            self._variants[variant] = jax.jit(
                self._function, donate_argnums=self._donated, compiler_options=options | SOUND
            )
        jitted, pool = self._variants[variant], _REHEARSAL.get()
        if pool is None and self._compiling:
            wait(self._compiling.copy())
        # Signatures would add a tenth to a small run, and an executable checks its own arguments.
        latest = vars(program).setdefault("_latest", {})
        if pool is None and (self, variant) in latest:
            with contextlib.suppress(TypeError, ValueError):
                return latest[self, variant](program, *arguments)
        signature = self._signature(variant, program, *arguments)
        if signature and signature not in _STORED:
            _STORED[signature] = executables.load(executables.path_of(signature))
        if stored := _STORED.get(signature):
            latest[self, variant] = stored
            return stored(program, *arguments) if pool is None else _anywhere(stored.out_info)
        if pool is None and not signature:
            return jitted(program, *arguments)
        traced = jitted.trace(program, *arguments)
        if pool is None:
            return _compile(traced.lower(), signature)(program, *arguments)
        self._compiling.add(job := pool.submit(_compile, traced.lower(), signature))
        _PENDING.add(job)
        job.add_done_callback(self._compiling.discard)
        job.add_done_callback(_PENDING.discard)
        return _anywhere(traced.out_info)

    def _signature(self, variant: Any, program: Program, *arguments: Any) -> Any:
        """All that an executable depends on, if it can be kept for other processes."""
        if not (variant and program.mesh is None and executables.is_wanted()):
            return None
        leaves, structure = jax.tree.flatten((program, *arguments))
        if not _is_shared(structure) or any(getattr(x, "committed", False) for x in leaves):
            return None
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves if hasattr(leaf, "dtype"))
        name = self._function.__module__, self._function.__qualname__
        return name, variant, structure, types, executables.settings()


_STORED: dict[Any, Any] = {}
_PENDING: set[Future[Any]] = set()
_is_shared = functools.lru_cache(maxsize=1024)(is_own)


def _anywhere(shapes: Any) -> Any:
    """Shapes with a device would bind the next program's results to it."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), shapes)


def _compile(lowered: Any, signature: Any) -> Any:
    if not signature:
        return lowered.compile()
    _STORED[signature] = executables.compile_and_save(executables.path_of(signature), lowered)
    return _STORED[signature]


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
    if isinstance(array, jax.ShapeDtypeStruct):
        return np.zeros(array.shape, array.dtype)
    return np.asarray(array) if outside_transforms() else array


def branch(condition: Any, update: Callable[[T], T], state: T) -> T:
    """Apply ``update``, which calls pieces, if the condition holds."""
    if not outside_transforms():
        return when(jnp.asarray(condition), update, state)
    return update(state) if is_rehearsal() or condition else state


def is_rehearsal() -> bool:
    """Whether pieces are being called on shapes alone."""
    return _REHEARSAL.get() is not None


def rehearse(work: Callable[..., Any], *arguments: Any) -> None:
    """Begin to compile in the background all that ``work`` may call, unless that has been done.

    It is run on shapes alone, with every branch taken.
    """
    if outside_transforms():
        leaves, structure = jax.tree.flatten(Program.of(arguments))
        types = tuple(map(jax.typeof, leaves))
        _rehearse(work, structure, types, (jnp.result_type(float), hardware()))


def settle() -> None:
    """Wait for the programs of branches that were not taken, so that none outlasts its question."""
    wait(_PENDING.copy())


def forget() -> None:
    """Let go of every trace and program."""
    _rehearse.cache_clear()
    _STORED.clear()
    jax.clear_caches()
    gc.collect()


@functools.lru_cache(maxsize=256)
def _rehearse(work: Callable[..., Any], structure: Any, types: Any, setting: Any) -> None:
    if code_space.is_crowded():
        forget()
    shapes = (jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
    token = _REHEARSAL.set(pool := ThreadPoolExecutor(3))
    # Tracing makes many lasting objects, and each full collection would walk them all.
    collecting = gc.isenabled()
    gc.disable()
    try:
        work(*structure.unflatten(shapes).engine)
    finally:
        if collecting:
            gc.enable()
        _REHEARSAL.reset(token)
        pool.shutdown(wait=False)


def _program(owner: Any, shared: bool) -> Program:
    """An engine is frozen, so on the host it is split once for all its steps."""
    lasts = outside_transforms() and hasattr(owner, "step")
    known = vars(owner).setdefault("_programs", {}) if lasts else {}
    shared &= not getattr(owner, "needs_model", False)
    if shared not in known:
        known[shared] = Program.of(_outlined(owner) if shared else owner)
        if lasts and not is_rehearsal():
            known[shared] = _on_device(known[shared])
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
