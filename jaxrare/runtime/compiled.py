"""The compiled pieces of a run: start, advance by a chunk, report."""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxrare.primitives.counter import Counter
from jaxrare.primitives.pytrees import pytree, static
from jaxrare.runtime import code_space
from jaxrare.runtime.devices import is_accelerator, on_each
from jaxrare.runtime.engine import Engine, Progress
from jaxrare.runtime.settings import outside_transforms

# The older CPU code generator of jaxlib 0.10 compiles a third faster, and its code is a bit slower.
_HAS_QUICK_GENERATOR = jaxlib.__version__.startswith("0.10.")
_QUICK_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
# Without LLVM's optimiser a program compiles three times faster, and runs some times slower.
_UNOPTIMISED = {"xla_backend_optimization_level": 0} | (
    _QUICK_GENERATOR if _HAS_QUICK_GENERATOR else {}
)


@pytree
class Program:
    """An engine with its arrays set apart from the leaves that are compiled in."""

    arrays: list[Any]
    constants: tuple[Any, ...] = static()
    structure: Any = static()
    mesh: Mesh | None = static()
    quick: bool = static()
    light: tuple[str, ...] = static()

    @classmethod
    def of(cls, engine: Engine, mesh: Mesh | None) -> "Program":
        """Split an engine, so that new array values reuse the compiled program."""
        leaves, structure = jax.tree.flatten(engine)
        dynamic = [isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves]
        pairs = list(zip(leaves, dynamic, strict=True))
        arrays = [leaf if is_array else None for leaf, is_array in pairs]
        constants = tuple(None if is_array else leaf for leaf, is_array in pairs)
        on_cpu = not is_accelerator(mesh)
        quick = _HAS_QUICK_GENERATOR and on_cpu and getattr(engine, "brief", False)
        light = getattr(engine, "light", ()) if on_cpu else ()
        return cls(arrays, constants, structure, mesh, quick, light)

    @property
    def engine(self) -> Engine:
        """The engine, put together again."""
        pairs = zip(self.arrays, self.constants, strict=True)
        return self.structure.unflatten([c if a is None else a for a, c in pairs])


class _Jitted:
    """``jax.jit`` for a function of a program, with the compiler options that suit the program."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._name = function.__name__.lstrip("_")
        self._nested = jax.jit(function)
        self._usual = jax.jit(function, **options)
        self._quick = jax.jit(function, compiler_options=_QUICK_GENERATOR, **options)
        self._plain = jax.jit(function, compiler_options=_UNOPTIMISED, **options)

    def of(self, program: Program) -> Any:
        """Inside a transform, compiler options are refused and donated buffers draw a warning."""
        if not outside_transforms():
            return self._nested
        if self._name in program.light:
            return self._plain
        return self._quick if program.quick else self._usual

    def __call__(self, program: Program, *arguments: Any) -> Any:
        return self.of(program)(program, *arguments)


def prepare(program: Program, key: Array) -> list[Future[Any]]:
    """Begin to compile a program's pieces in the background, unless that has been done."""
    if not outside_transforms():
        return []
    leaves, structure = jax.tree.flatten((program, key))
    return _compile_together(structure, tuple(map(jax.typeof, leaves)), jnp.result_type(float))


def start(program: Program, key: Array, replica: Any) -> Any:
    """The first state of a replica, with its own key on each device."""
    wait(prepare(program, key))
    return _start(program, key, replica)


@_Jitted
def _start(program: Program, key: Array, replica: Array) -> Any:
    def run(device: Array, shared: Any, _: None) -> Any:
        program, key, replica = shared
        devices = 1 if program.mesh is None else program.mesh.size
        return program.engine.init(jax.random.fold_in(key, replica * devices + device))

    return on_each(program.mesh, run, (program, key, replica), None)


@functools.partial(_Jitted, donate_argnames="state")
def advance(
    program: Program, state: Any, steps: Array | None, budget: Counter
) -> tuple[Any, Progress, Array]:
    """Take up to ``steps`` steps within a budget for each device; ``None`` runs to the end.

    Returns the state, its progress, and whether another step is both needed and affordable.
    """

    def run(_: Array, shared: Any, state: Any) -> Any:
        program, steps, budget = shared
        engine = program.engine

        def can_step(state: Any) -> Array:
            progress = engine.progress(state)
            return ~progress.done & ~progress.evaluations.add(progress.next_cost).exceeds(budget)

        _, state = jax.lax.while_loop(
            lambda carry: can_step(carry[1]) & (steps is None or carry[0] < steps),
            lambda carry: (carry[0] + 1, engine.step(carry[1])),
            (jnp.int32(0), state),
        )
        return state, engine.progress(state), can_step(state)

    return on_each(program.mesh, run, (program, steps, budget), state)


@_Jitted
def report(program: Program, state: Any) -> Any:
    """Each device's outcome and details."""
    return on_each(program.mesh, lambda _, shared, own: shared.engine.report(own), program, state)


@functools.lru_cache(maxsize=256)
def _compile_together(structure: Any, types: tuple[Any, ...], precision: Any) -> list[Future[Any]]:
    """Fill JAX's caches with the three programs, tracing each while the one before compiles."""
    if code_space.is_crowded():
        _compile_together.cache_clear()
        jax.clear_caches()
    shapes = (jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
    program, key = structure.unflatten(shapes)
    if program.mesh is not None:
        return []
    begin, go_on, end = (function.of(program) for function in (_start, advance, report))
    pool = ThreadPoolExecutor(3)
    jobs = [pool.submit(begin.lower(program, key, np.int32(0)).compile)]
    state = begin.eval_shape(program, key, np.int32(0))
    jobs.append(pool.submit(go_on.lower(program, state, np.int32(1), Counter.of()).compile))
    jobs.append(pool.submit(end.lower(program, state).compile))
    pool.shutdown(wait=False)
    return jobs
