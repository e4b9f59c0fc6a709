"""Saving a run between chunks, and refusing a file that belongs to another run."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxrare.primitives.pytrees import is_key, raw
from jaxrare.results import archive
from jaxrare.results.status import StorageError
from jaxrare.runtime import devices
from jaxrare.runtime.controls import Plan

# The names of fields and settings in format version 1, and their names now.
_RENAMED = {
    "bar": "least_passing",
    "culprit": "offender",
    "descent": "volume",
    "effects": "influences",
    "inbreeding": "coalescence",
    "keep_ledger": "count_events",
    "ledger": "event_counts",
    "luck": "stop_variate",
    "marks": "sublevels",
}


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """One process's checkpoint file.

    ``identity`` names everything that the answer depends on. Leaves are stored by their path in
    the state, so a field that is renamed needs an entry in ``_RENAMED``. A run of several
    engines also stores which ``stage`` the state belongs to, and what came ``earlier``.
    """

    path: Path
    identity: dict[str, Any]
    mesh: Mesh | None
    stage: str = ""
    earlier: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, plan: Plan, key: jax.Array, identity: dict[str, Any]) -> "Checkpoint":
        """The checkpoint of the run that a plan, a key and an identity describe."""
        process = jax.process_index() if devices.spans_hosts(plan.mesh) else None
        # These are compared first, since other devices or another precision change settings too.
        common = {
            "devices": plan.devices,
            "process": process,
            "precision": jnp.result_type(float).name,
            "key": [str(jax.random.key_impl(key)), np.asarray(jax.random.key_data(key))],
        }
        return cls(_own_path(plan), common | identity, plan.mesh)

    def save(self, finished: Any, state: Any) -> None:
        """Store the finished replicas and the state of the current one."""
        rows = jax.tree.map(lambda leaf: devices.local_rows(self.mesh, raw(leaf)), state)
        content = {"identity": self.identity, "stage": self.stage, "earlier": self.earlier}
        content |= {"finished": by_path(finished), "state": by_path(rows)}
        archive.write(self.path, "checkpoint", content)

    def load(self) -> dict[str, Any] | None:
        """What ``save`` stored, or ``None`` if there is no file yet."""
        archive.remove_partials(self.path)
        if not self.path.exists():
            return None
        content = archive.read(self.path, "checkpoint")
        saved = _matched(content["identity"], self.identity)
        for name in [*self.identity, *saved]:
            then, now = saved.get(name), self.identity.get(name)
            if not _same(then, now):
                plain = all(isinstance(v, str | int | float | None) for v in (then, now))
                values = f" ({then!r} there, {now!r} here)" if plain else ""
                raise StorageError(
                    f"The checkpoint {self.path} comes from another run: it differs in "
                    f"{name}{values}. Restore that, or choose another file."
                )
        return content

    def rebuild(self, named: dict[str, Any], like: Any) -> Any:
        """Arrange stored leaves as the pytree ``like``."""
        named = _matched(named, by_path(like))
        if named.keys() != by_path(like).keys():
            raise StorageError(
                f"The checkpoint {self.path} comes from another run: its state has other fields."
            )
        return jax.tree.map_with_path(lambda path, _: named[jax.tree_util.keystr(path)], like)

    def restore(self, named: dict[str, Any], like: Any) -> Any:
        """Put a stored state back on the devices."""

        def to_device(rows: np.ndarray, model: Any) -> Any:
            leaf = devices.from_local_rows(self.mesh, rows)
            if is_key(model):
                leaf = jax.random.wrap_key_data(leaf, dtype=model.dtype)
            if (leaf.shape, leaf.dtype) != (model.shape, model.dtype):
                raise StorageError(
                    f"The checkpoint {self.path} comes from another run: it holds an array of "
                    f"shape {leaf.shape} where this run has {model.shape}."
                )
            return leaf

        return jax.tree.map(to_device, self.rebuild(named, like), like)


def saved_setting(plan: Plan, name: str) -> Any:
    """A setting of the run in the plan's checkpoint, or ``None`` if there is none yet."""
    if plan.checkpoint is None or not _own_path(plan).exists():
        return None
    return archive.read(_own_path(plan), "checkpoint")["identity"].get(name)


def _own_path(plan: Plan) -> Path:
    """On several hosts each process has its own file, so no state crosses the network."""
    assert plan.checkpoint is not None
    suffix = f".{jax.process_index()}" if devices.spans_hosts(plan.mesh) else ""
    return Path(os.fspath(plan.checkpoint) + suffix)


def by_path(tree: Any) -> dict[str, Any]:
    """A pytree's leaves, each under its path."""
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _matched(stored: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    """Stored entries under their current names. Paths may also hold the user's own names."""

    def renamed(path: str) -> str:
        return re.sub(r"\w+", lambda word: _RENAMED.get(word[0], word[0]), path)

    missing = {renamed(path): path for path in current if path not in stored}
    return {p if p in current else missing.get(renamed(p), p): v for p, v in stored.items()}


def _same(saved: Any, current: Any) -> bool:
    """Float arrays may differ in their last bits, as scores do from one machine to the next."""
    then, now = jax.tree.leaves(saved), jax.tree.leaves(current)

    def agree(a: Any, b: Any) -> bool:
        a, b = np.asarray(a), np.asarray(b)
        if not (a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f"):
            return np.array_equal(a, b)
        if a.ndim == 0:
            return np.array_equal(a, b, equal_nan=True)
        # A score that cancels to nearly zero keeps the rounding of an ordinary one.
        sizes = np.abs(a[np.isfinite(a)])
        ordinary = np.quantile(sizes, 0.25, method="lower") if sizes.size else 0.0
        return np.allclose(a, b, rtol=1e-5, atol=1e-5 * ordinary, equal_nan=True)

    if (saved is None) != (current is None):
        return False
    return len(then) == len(now) and all(map(agree, then, now))
