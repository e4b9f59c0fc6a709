"""With JAX's compilation cache set, keep the programs that hold no user's code in its folder.

JAX finds an executable by its lowered program, so a new process would still trace each one.
"""

import contextlib
import copyreg
import functools
import hashlib
import os
import pickle
import platform
import threading
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout

from jaxrare.primitives.digests import installation

_EVENTS = threading.local()
# JAX 0.12 compares this marker by identity. With a copy of it, the results of a stored program
# would have a type that no loop accepts.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


def is_wanted() -> bool:
    """Whether the cache is a local folder, and programs go to the first device."""
    config: Any = jax.config
    folder = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
    return bool(folder) and "://" not in folder and config.jax_default_device is None


class Settings(NamedTuple):
    """Those of JAX that change what our code compiles to, without their prefix."""

    disable_most_optimizations: bool
    enable_x64: bool
    default_matmul_precision: str | None
    threefry_partitionable: bool


def settings() -> Settings:
    """Their values here and now."""
    plain = jax.config.read("jax_disable_most_optimizations")
    return Settings(plain, *(getattr(jax.config, f"jax_{name}") for name in Settings._fields[1:]))


def path_of(signature: Any) -> Path:
    """The file of a program, given something whose ``repr`` says all about it."""
    name = hashlib.sha256(repr((signature, _installation())).encode()).hexdigest()
    return Path(jax.config.values["jax_compilation_cache_dir"]).expanduser() / "jaxrare" / name


def load(path: Path) -> Any:
    """The executable, or ``None`` if it is absent or damaged."""
    try:
        # JAX runs whatever executables it finds in this folder, so it is trusted already.
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        _load_lapack()
        code, given, made = pickle.loads(content[32:])
        return serialize_executable.deserialize_and_load(
            code, given, made, execution_devices=jax.local_devices()[:1]
        )
    except Exception:  # It is compiled afresh.
        return None


def compile_and_save(path: Path, lowered: Any) -> Any:
    """The executable, which is stored if that can be done."""
    _listen()
    seen: list[str] = []
    _EVENTS.seen = seen
    executable = lowered.compile()
    _EVENTS.seen = None
    # One that JAX has read from its own cache would be written without its machine code.
    if seen and not any(event.endswith("cache_hits") for event in seen):
        _save(path, executable)
    return executable


@functools.cache
def _listen() -> None:
    def note(event: str, **_: Any) -> None:
        if getattr(_EVENTS, "seen", None) is not None and "compilation_cache" in event:
            _EVENTS.seen.append(event)

    jax.monitoring.register_event_listener(note)


def _save(path: Path, executable: Any) -> None:
    with contextlib.suppress(OSError, ValueError, jax.errors.JaxRuntimeError):
        content = pickle.dumps(serialize_executable.serialize(executable))
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)


@functools.cache
def _load_lapack() -> None:
    """JAX does that when it first lowers a factorisation."""
    jax.jit(jnp.linalg.eigh).lower(np.eye(2))


@functools.cache
def _installation() -> tuple[str, ...]:
    return *installation(), platform.node(), os.environ.get("XLA_FLAGS", "")
