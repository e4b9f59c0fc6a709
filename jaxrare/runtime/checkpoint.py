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
from jaxrare.runtime import devices, outside
from jaxrare.runtime.identity import same

# The names of fields and settings in earlier format versions, and their names now.
_RENAMED = {
    "bar": "least_passing",
    "culprit": "offender",
    "descent": "volume",
    "effects": "influences",
    "inbreeding": "coalescence",
    "keep_ledger": "count_events",
    "ledger": "event_counts",
    "log_grain": "log_rounded",
    "luck": "stop_variate",
    "marks": "sublevels",
    "tabled": "cuts_listed",
}
# What version 2 stored and nothing reads now.
_DROPPED = ("['triples']",)
# The fields that version 3 added. Zeros mean that they are not in use.
_ADDED = re.compile(r"\.(proposal|histograms|controls)\b")
# What version 4 added to an identity. A model that has passed through JAX cannot give its laws.
_NEWLY_KNOWN = "laws", "code"


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """One process's checkpoint file.

    ``content`` is what the file held when the question was asked; nothing if there was no file.
    ``identity`` names everything that the answer depends on. Leaves are stored by their path in
    the state, so a field that is renamed needs an entry in ``_RENAMED``. A run of several
    engines also stores which ``stage`` the state belongs to, and what came ``earlier``.
    """

    path: Path
    mesh: Mesh | None
    content: dict[str, Any]
    identity: dict[str, Any] = dataclasses.field(default_factory=dict)
    stage: str = ""
    earlier: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def open(cls, name: Any, mesh: Mesh | None) -> "Checkpoint":
        """Read the file. On several hosts each has its own, so no state crosses the network."""
        if not isinstance(name, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file name; got {name!r}.")
        archive.check_writable(name, "checkpoint")
        path = Path(os.fspath(name) + f".{jax.process_index()}" * devices.spans_hosts(mesh))
        archive.remove_partials(path)
        return cls(path, mesh, archive.read(path, "checkpoint") if path.exists() else {})

    def of_run(self, key: jax.Array, identity: dict[str, Any]) -> "Checkpoint":
        """The same for one run, or an error if the file comes from another."""
        # These are compared first, since other devices or another precision change settings too.
        identity = {
            "devices": 1 if self.mesh is None else self.mesh.size,
            "process": jax.process_index() if devices.spans_hosts(self.mesh) else None,
            "precision": jnp.result_type(float).name,
            "key": [str(jax.random.key_impl(key)), np.asarray(jax.random.key_data(key))],
        } | identity
        saved = _matched(self.content.get("identity", identity), identity)
        unknown = [n for n in _NEWLY_KNOWN if saved.get(n) is None or identity.get(n) is None]
        # Up to version 3 an outside score was known by four calls of its own.
        probed = np.size(saved.get("score", ())) and not np.size(identity.get("score", 0))
        unknown += ["score"] * bool(probed)
        for name in [*identity, *saved]:
            then, now = saved.get(name), identity.get(name)
            if not (name in unknown or same(then, now)):
                plain = all(isinstance(v, str | int | float | None) for v in (then, now))
                values = f" ({then!r} there, {now!r} here)" if plain else ""
                raise StorageError(
                    f"The checkpoint {self.path} comes from another run: it differs in "
                    f"{name}{values}. Restore that, or name a new file."
                )
        for role, caller in outside.callers().items():
            if role in self.content.get("calls", {}):
                caller.resume(self.content["calls"][role], self.path)
        if probed and (callers := [*outside.callers().values()]):
            callers[-1].resume_probed(saved["inputs"], saved["score"], self.path)
        return dataclasses.replace(self, identity=identity)

    def save(self, finished: Any, state: Any) -> None:
        """Store the finished replicas and the state of the current one."""
        rows = jax.tree.map(lambda leaf: devices.local_rows(self.mesh, raw(leaf)), state)
        content = {"identity": self.identity, "stage": self.stage, "earlier": self.earlier}
        content |= {"finished": by_path(finished), "state": by_path(rows)}
        content["calls"] = {role: caller.kept() for role, caller in outside.callers().items()}
        archive.write(self.path, "checkpoint", content)

    def rebuild(self, named: dict[str, Any], like: Any) -> Any:
        """Arrange stored leaves as the pytree ``like``."""
        named = _completed(_matched(named, by_path(like)), by_path(like))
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


def by_path(tree: Any) -> dict[str, Any]:
    """A pytree's leaves, each under its path."""
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _matched(stored: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    """Stored entries under their current names, whichever format version wrote them.

    Paths may also hold the user's own names. A field of a dataclass may have been a dict's key.
    """

    def renamed(path: str) -> str:
        path = re.sub(r"\['(\w+)'\]", r".\1", path)
        return re.sub(r"\w+", lambda word: _RENAMED.get(word[0], word[0]), path)

    stored = {p: v for p, v in stored.items() if p in current or not p.endswith(_DROPPED)}
    missing = {renamed(path): path for path in current if path not in stored}
    return {p if p in current else missing.get(renamed(p), p): v for p, v in stored.items()}


def _completed(stored: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    """With zeros for the added fields, stacked over runs or devices as the field before them is."""
    full, before = dict(stored), None
    for path, leaf in current.items():
        if path in stored:
            before = path if current[path].shape == current[next(iter(current))].shape else before
        elif before and _ADDED.search(path):
            own = leaf.shape[len(current[before].shape) :]
            full[path] = np.zeros(np.shape(stored[before]) + own, leaf.dtype)
    return full
