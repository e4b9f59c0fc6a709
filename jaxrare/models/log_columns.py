"""The columns of a log of calls: their names, and where a file's header has them."""

import dataclasses
import hashlib
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

SCORE, RUN, PARAMS = "score", "run", "params"
# More params than this share one column, which holds their digest.
_MOST_PARAMS, DIGEST = 64, "params.digest"
FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def columns_of(samples: Any, params: Any) -> tuple[list[str], np.ndarray]:
    """The name of each number in some samples and then in the params, and a row for each sample."""
    names, blocks = [], []
    for path, leaf in jax.tree.leaves_with_path(samples):
        name = _name("", path)
        reserved = name.lower() in (SCORE, RUN) or is_param(name.lower())
        name = "x" + name if name[:1] in ("", "[") else "x." * reserved + name
        names += _elements(name, np.shape(leaf)[1:])
        blocks.append(np.asarray(leaf, float).reshape(len(leaf), -1))
    arrays = [pair for pair in jax.tree.leaves_with_path(params) if hasattr(pair[1], "shape")]
    values = np.concatenate([np.zeros(0), *(np.asarray(leaf, float).ravel() for _, leaf in arrays)])
    if len(values) > _MOST_PARAMS:
        names, values = [*names, DIGEST], np.array([digest_of(values)])
    else:
        names += [n for path, leaf in arrays for n in _elements(_name(PARAMS, path), leaf.shape)]
    return names, np.hstack([*blocks, np.tile(values, (len(blocks[0]), 1))])


def output_names(outputs: Any, names: Sequence[str] = ()) -> list[str]:
    """That of each limit state. One is called by its key, unless another column could be."""
    taken, found = {_folded(name.partition("[")[0]) for name in (*names, RUN)}, []
    for path, leaf in jax.tree.leaves_with_path(outputs):
        name = _name("", path)
        is_taken = _folded(name.partition("[")[0]) in taken or is_param(name.lower())
        name = SCORE + name if name[:1] in ("", "[") else f"{SCORE}." * is_taken + name
        found += _elements(name, np.shape(leaf))
    return found


def samples_of(rows: np.ndarray, like: Any) -> Any:
    """The inverse of ``columns_of``, for samples of the same form as ``like``."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf[0].size for leaf in leaves])
    parts = zip(np.split(rows, ends, axis=1), leaves, strict=False)
    shaped = (
        (part if leaf.dtype.kind == "f" else part.round())
        .reshape(-1, *leaf.shape[1:])
        .astype(leaf.dtype)
        for part, leaf in parts
    )
    return jax.tree.unflatten(structure, shaped)


def is_param(name: str) -> bool:
    """Whether a column belongs to the params."""
    return bool(re.match(rf"{PARAMS}($|[.\[])", name))


def digest_of(values: Any) -> float:
    """48 bits of a hash, which a float holds exactly."""
    return float(int(hashlib.sha256(np.asarray(values, "<f8").tobytes()).hexdigest()[:12], 16))


@dataclasses.dataclass(frozen=True)
class Header:
    """A line's cells, read as the names of columns. Any that the model does not name are remarks.

    Attributes:
        places: Where each of the model's columns is, and the ``RUN`` if there is one.
        params: Where all columns of params are.
        faults: Why the line does not fit the model; empty if it does.
    """

    cells: list[str]
    places: dict[str, int]
    params: list[int]
    faults: list[str]

    @classmethod
    def of(cls, cells: list[str], names: list[str]) -> "Header":
        """Match the columns of a call and its scores with the cells: exactly, or in any case."""
        cells = [cell[1:] if cell.startswith(_GUARDED) else cell for cell in cells]
        exact, loose = dict[str, list[int]](), dict[str, list[int]]()
        wanted = dict.fromkeys([*names, RUN])
        for place, cell in enumerate(cells):
            exact.setdefault(cell, []).append(place)
            if cell not in wanted:
                loose.setdefault(_folded(cell), []).append(place)
        params = [place for place, cell in enumerate(cells) if is_param(cell.lower())]
        found = {
            name: exact.get(name) or [p for s in _spellings(name) for p in loose.get(s, ())]
            for name in wanted
        }
        found |= {DIGEST: params[:1]} if DIGEST in wanted else {}
        places = {name: some[0] for name, some in found.items() if some}
        # A further element of an input, or another param, is part of the call and no remark.
        stems, used = {name.partition("[")[0].lower() for name in names}, set(places.values())
        foreign = [
            cell
            for place, cell in enumerate(cells)
            if place not in used
            and (DIGEST not in wanted if is_param(cell.lower()) else _is_element(cell, stems))
        ]
        faults = {
            "lacks": [name for name in wanted if name not in places and name != RUN],
            "has the unknown": foreign,
            "repeats": [name for name, some in found.items() if len(some) > 1],
        }
        listed = [
            f"{what} {', '.join(map(repr, some[:8]))}" for what, some in faults.items() if some
        ]
        return cls(cells, places, params, listed)


_GUARDED = tuple("'" + mark for mark in FORMULA_MARKS)


def _is_element(cell: str, stems: set[str]) -> bool:
    return "[" in cell and cell.partition("[")[0].lower() in stems


def _spellings(name: str) -> set[str]:
    """In any case: the name, its bytes in Windows-1252, and its form in format version 3."""
    windows = name.encode("cp1252", "replace").decode("utf-8", "surrogateescape")
    earlier = re.sub(rf"^x\.(?={PARAMS})", "", re.sub(rf"^{PARAMS}\b", f"{PARAMS}[0]", name))
    return set(map(_folded, (name, windows, earlier)))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _name(stem: str, path: Any) -> str:
    for step in path:
        word = getattr(step, "key", getattr(step, "name", None))
        stem += str(step) if word is None else f"{'.' * bool(stem)}{word}"
    return stem


def _elements(name: str, shape: tuple[int, ...]) -> list[str]:
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(shape)]
