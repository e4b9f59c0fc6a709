"""What a function computes, as a short string."""

import functools
import hashlib
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from jax.extend import core

from jaxrare.primitives.pytrees import is_key, is_traced, raw


def digest_of(closed: Any) -> str:
    """A hash of a closed jaxpr, with every constant in it."""
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(closed)).encode())
    for constant in constants_of(closed):
        if is_traced(constant):
            digest.update(str(id(constant)).encode())
        else:
            keyed = hasattr(constant, "dtype") and is_key(constant)
            digest.update(np.asarray(raw(constant) if keyed else constant).tobytes())
    return digest.hexdigest()


def constants_of(closed: Any) -> list[Any]:
    """The text of a jaxpr leaves out the arrays that it and the programs inside it close over."""
    found = list(getattr(closed, "consts", ()))
    for equation in getattr(closed, "jaxpr", closed).eqns:
        found += [atom.val for atom in equation.invars if isinstance(atom, core.Literal)]
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(inner, core.ClosedJaxpr | core.Jaxpr):
                    found += constants_of(inner)
    return found


@functools.cache
def installation() -> tuple[str, ...]:
    """A hash of this package's source, and the versions of what it traces with."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    sources = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
    return sources, *map(metadata.version, ("jax", "jaxlib", "optax", "scipy"))
