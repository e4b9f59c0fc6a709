"""What the suite changes in order to compile less. The notebooks run without any of it."""

import contextlib
import functools
import gc

import jax
import jaxlib

# JAX's private functions are replaced only in the version where they have been read.
_KNOWN = jaxlib.__version__.startswith("0.10.")


def keep_less_with_each_program():
    """JAX keeps an MLIR context of a megabyte, which slows down the next, and many tracebacks."""
    # Each collection walks what JAX has cached since the last, and a full one all of it.
    gc.set_threshold(1_000_000, 100)
    if _KNOWN:
        from jax._src.interpreters import mlir
        from jaxlib import _jax
        from jaxlib.mlir import ir

        fresh, shared = mlir.make_ir_context, functools.cache(mlir.make_ir_context)
        # A program that is lowered in the midst of another would be inserted into it.
        mlir.make_ir_context = lambda: shared() if ir.Context.current is None else fresh()
        _jax.set_tracebacks_enabled(False)


@contextlib.contextmanager
def with_tracebacks():
    """As outside the suite."""
    if _KNOWN:
        jaxlib._jax.set_tracebacks_enabled(True)
    yield
    if _KNOWN:
        jaxlib._jax.set_tracebacks_enabled(False)


def leave_single_operations_plain():
    """Thousands are run outside ``jit``, and each compiles a third faster without the optimiser."""
    if _KNOWN:
        from jax._src import compiler

        usual = compiler.backend_compile_and_load

        def compile_and_load(backend, module, devices, options, callbacks):
            if not options.env_option_overrides and _is_single(module):
                options.executable_build_options.debug_options.xla_backend_optimization_level = 0
            return usual(backend, module, devices, options, callbacks)

        compiler.backend_compile_and_load = compile_and_load


def _is_single(module):
    """A few operations and no loop, as one function of ``jax.numpy`` makes."""
    regions = (region for function in module.body.operations for region in function.regions)
    bodies = [block.operations for region in regions for block in region.blocks]
    few = sum(map(len, bodies)) < 32
    return few and all(op.name != "stablehlo.while" for body in bodies for op in body)


def compile_on_the_first_host():
    """The others wait for its program under the same key, which must leave out their rank."""
    if _KNOWN:
        from jax._src import cache_key

        cache_key._hash_accelerator_config = lambda *_: None
        jax.config.update("jax_share_binary_between_hosts", True)
