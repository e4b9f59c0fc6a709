"""What a function computes, as a short string."""

import functools
import hashlib
import re
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from jaxrare.primitives.pytrees import is_key, is_traced, raw


class Digest(NamedTuple):
    """A hash. It is not ``complete`` with a callback or a custom derivative, known only by name."""

    value: str
    complete: bool


def digest_of(closed: Any) -> Digest:
    """A hash of a closed jaxpr, with every constant in it."""
    text = str(closed)
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", text).encode())
    for constant in constants_of(closed):
        if is_traced(constant):
            digest.update(str(id(constant)).encode())
        else:
            keyed = hasattr(constant, "dtype") and is_key(constant)
            digest.update(np.asarray(raw(constant) if keyed else constant).tobytes())
    return Digest(digest.hexdigest(), not re.search(r"0x|\.\.\.|custom_|callback|_call\b", text))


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
