"""Who keeps compiled programs, and for how long.

The programs with the same fixed parts lie on one ``Shelf``. If those parts include a user's
function, the shelf belongs to that function's ``Keeper``, which its models hold. So the programs go
with the last such model, unless the function is among the latest to have been compiled.
"""

import dataclasses
import functools
import itertools
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxrare.models.functions import Function

_MAPPINGS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_MOST_USED, _TRACES_A_COUNT, _LATEST = 0.7, 16, 4
_BIRTHS, _TRACES = itertools.count(), itertools.count(1)


@dataclasses.dataclass(frozen=True)
class Shelf:
    """The jitted functions that have ``fixed`` compiled in."""

    fixed: Any
    jitted: dict[Any, Any] = dataclasses.field(default_factory=dict, compare=False)


class Keeper:
    """Holds the shelves of a function and of its equals. No program refers to it."""

    def __init__(self, function: Function | None) -> None:
        self.function, self.birth, self.shelves = function, next(_BIRTHS), list[Shelf]()

    def __reduce__(self) -> tuple[Any, ...]:
        return keeper_of, (self.function,)


_SHELVES = weakref.WeakKeyDictionary[Shelf, weakref.ref[Shelf]]()
_KEEPERS = weakref.WeakValueDictionary[int, Keeper]()
_LIBRARY = Keeper(None)


def keeper_of(function: Function) -> Keeper:
    """What a model must hold, outside its pytree, for the programs of its function to last."""
    return _KEEPERS.setdefault(hash(function), Keeper(function))


_latest = functools.lru_cache(maxsize=_LATEST)(keeper_of)


def shelf_of(fixed: Any) -> Shelf:
    """The shelf for these fixed parts. A new one goes to the youngest of their functions."""
    shelf = Shelf(fixed)
    if known := _SHELVES.get(shelf, lambda: None)():
        return known
    keepers = map(_latest, _functions(fixed))
    max(keepers, key=lambda keeper: keeper.birth, default=_LIBRARY).shelves.append(shelf)
    _SHELVES[shelf] = weakref.ref(shelf)
    return shelf


def make_room() -> None:
    """Before a program is compiled, let go of the others if Linux's mappings are running out.

    On a CPU each kernel takes its own mappings, and at the usual limit of 65,530 the compiler
    aborts the process. A run that is under way holds on to its own shelves.
    """
    if next(_TRACES) % _TRACES_A_COUNT == 0 and _is_crowded():
        _SHELVES.clear()
        for keeper in filter(None, [_LIBRARY, *(ref() for ref in _KEEPERS.valuerefs())]):
            keeper.shelves.clear()


def _is_crowded() -> bool:
    try:
        return _MAPPINGS.read_bytes().count(b"\n") > _MOST_USED * int(_LIMIT.read_bytes())
    except OSError:
        return False


def _functions(fixed: Any) -> Iterator[Function]:
    parts: Any = ()
    if isinstance(fixed, Function):
        yield from [fixed] if fixed.traces else []
    elif isinstance(fixed, jax.tree_util.PyTreeDef):
        parts = fixed.node_data(), *fixed.children()  # type: ignore[attr-defined]
    elif isinstance(fixed, tuple):
        parts = fixed
    elif dataclasses.is_dataclass(fixed) and type(fixed).__module__.startswith("jaxrare."):
        parts = vars(fixed).values()
    for part in parts:
        yield from _functions(part)
