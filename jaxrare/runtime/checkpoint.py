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
from jaxrare.results.answer import warn
from jaxrare.results.status import StorageError
from jaxrare.runtime import devices, migrations, outside
from jaxrare.runtime.identity import same

# The sections of the run on the data alone, for an event given data, begin with this.
OF_DATA = "data"


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """One process's checkpoint file, open at one of its ``sections``: that of one attempt.

    A section has the ``identity`` of all that the answer depends on, the attempt's ``plan``, and
    ``entries`` in the order of the stages. An entry is a value that was ``kept``, or the
    ``finished`` replicas and the ``state`` of a stage that could go on. Leaves are stored by their
    path in the state, so a field that is renamed needs a line in ``migrations``.

    Attributes:
        calls: What the file held of each outside score's calls.
    """

    path: Path
    mesh: Mesh | None
    sections: migrations.Sections
    calls: dict[str, Any]
    name: str = ""

    @classmethod
    def open(cls, name: Any, mesh: Mesh | None) -> "Checkpoint":
        """Read the file. On several hosts each has its own, so no state crosses the network."""
        if not isinstance(name, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file name; got {name!r}.")
        archive.check_writable(name, "checkpoint")
        rank = f".{jax.process_index()}" * devices.spans_hosts(mesh)
        path, beside = (Path(f"{os.fspath(name)}{end}{rank}") for end in ("", ".data"))
        archive.remove_partials(path)
        sections, calls = _read(path)
        # Up to version 3, the run on the data had a file of its own.
        if beside.exists() and OF_DATA not in sections and _may_have_data(sections):
            sections = {OF_DATA + name: own for name, own in _read(beside)[0].items()} | sections
        # A host that died may be a stage behind. All then repeat that stage.
        entries = [(own["entries"], name) for own in sections.values() for name in own["entries"]]
        for own, entry in entries[int(devices.from_all_hosts(mesh, [len(entries)]).min()) :]:
            del own[entry]
        return cls(path, mesh, sections, calls)

    def section(self, name: str) -> "Checkpoint":
        """The same file, open at the section whose name goes on like this."""
        return dataclasses.replace(self, name=self.name + name)

    def saved(self, name: str) -> Any:
        """A part of the stored identity, or ``None``."""
        return self._stored.get("identity", {}).get(name)

    @property
    def plan(self) -> dict[str, Any] | None:
        """The stored fields of the attempt's plan, with the ``"stages"`` that have begun."""
        stages, plan = [*self._stored.get("entries", ())], self._stored.get("plan")
        return plan | {"stages": stages} if stages and plan else None

    def claim(self, key: jax.Array, identity: dict[str, Any], plan: Any = None) -> None:
        """Make this the section of one attempt, or raise if it comes from another."""
        # These are compared first, since other devices or another precision change settings too.
        identity = {
            "devices": 1 if self.mesh is None else self.mesh.size,
            "process": jax.process_index() if devices.spans_hosts(self.mesh) else None,
            "precision": jnp.result_type(float).name,
            "key": [str(jax.random.key_impl(key)), np.asarray(jax.random.key_data(key))],
        } | identity
        stored = self._stored
        saved = _matched(stored["identity"], identity) if self.saved("key") else identity
        # A model that has passed through JAX cannot give its laws.
        unknown = [n for n in ("laws", "code") if saved.get(n) is None or identity.get(n) is None]
        # Up to version 3 an outside score was known by four calls of its own.
        probed = np.size(saved.get("score", ())) and not np.size(identity.get("score", 0))
        unknown += stored.get("unknown", []) + ["score"] * bool(probed)
        # The usual patience follows from other settings, so it is named last.
        for name in sorted([*identity, *saved], key=lambda name: name == "patience"):
            then, now = saved.get(name), identity.get(name)
            if not (name in unknown or same(then, now)):
                plain = all(isinstance(v, str | int | float | None) for v in (then, now))
                values = f" ({then!r} there, {now!r} here)" if plain else ""
                raise self._foreign(
                    f"it differs in {name}{values}. Restore that, or name a new file"
                )
        for role, caller in outside.callers().items():
            if role in self.calls:
                caller.resume(self.calls[role], self.path)
        if probed and (callers := [*outside.callers().values()]):
            callers[-1].resume_probed(saved["inputs"], saved["score"], self.path)
        if redone := stored.get("redone"):
            warn(f"The checkpoint {self.path} is of an earlier release: its {redone} are redone.")
        entries = stored.get("entries", {})
        self.sections[self.name] = {"identity": identity, "plan": plan, "entries": entries}

    def entry(self, name: str) -> dict[str, Any]:
        """What is stored of a stage or a setting."""
        return self._stored["entries"].get(name, {})

    def keep(self, name: str, value: Any) -> None:
        """Store a value that is final, with the next save."""
        self._stored["entries"][name] = {"kept": value}

    def save(self, stage: str, finished: Any, state: Any) -> None:
        """Store a stage that has gone further, which outdates whatever had followed it."""
        entries = self._stored["entries"]
        for name in [*entries][[*entries, stage].index(stage) + 1 :]:
            del entries[name]
        rows = jax.tree.map(np.array, devices.local_rows(self.mesh, jax.tree.map(raw, state)))
        entries[stage] = {"finished": by_path(finished), "state": by_path(rows)}
        self.write()

    def write(self) -> None:
        """Write all sections."""
        calls = {role: caller.kept() for role, caller in outside.callers().items()}
        archive.write(self.path, "checkpoint", {"sections": self.sections, "calls": calls})

    def rebuild(self, named: dict[str, Any], like: Any) -> Any:
        """Arrange stored leaves as the pytree ``like``."""
        named = _completed(_matched(named, by_path(like)), by_path(like))
        if named.keys() != by_path(like).keys():
            raise self._foreign("its state has other fields")
        return jax.tree.map_with_path(lambda path, _: named[jax.tree_util.keystr(path)], like)

    def restore(self, named: dict[str, Any], like: Any) -> Any:
        """Put a stored state back on the devices."""

        def to_device(rows: np.ndarray, model: Any) -> Any:
            leaf = devices.from_local_rows(self.mesh, rows)
            if is_key(model):
                leaf = jax.random.wrap_key_data(leaf, dtype=model.dtype)
            if (leaf.shape, leaf.dtype) != (model.shape, model.dtype):
                raise self._foreign(
                    f"it holds an array of shape {leaf.shape} where this run has {model.shape}"
                )
            return leaf

        return jax.tree.map(to_device, self.rebuild(named, like), like)

    @property
    def _stored(self) -> dict[str, Any]:
        return self.sections.get(self.name, {})

    def _foreign(self, cause: str) -> StorageError:
        return StorageError(f"The checkpoint {self.path} comes from another run: {cause}.")


def by_path(tree: Any) -> dict[str, Any]:
    """A pytree's leaves, each under its path."""
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _read(path: Path) -> tuple[migrations.Sections, dict[str, Any]]:
    content = archive.read(path, "checkpoint") if path.exists() else {"sections": {}}
    sections = content["sections"] if "sections" in content else migrations.migrated(content)
    return sections, content.get("calls", {})


def _may_have_data(sections: migrations.Sections) -> bool:
    return not sections or "floor" in sections.get("", {}).get("identity", {})


def _matched(stored: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    """Stored entries under their current names, whichever format version wrote them.

    Paths may also hold the user's own names. A field of a dataclass may have been a dict's key.
    """

    def renamed(path: str) -> str:
        path = re.sub(r"\['(\w+)'\]", r".\1", path)
        return re.sub(r"\w+", lambda word: migrations.RENAMED.get(word[0], word[0]), path)

    missing = {renamed(path): path for path in current if path not in stored}
    named = {p if p in current else missing.get(renamed(p), p): v for p, v in stored.items()}
    return {p: v for p, v in named.items() if p in current or not migrations.DROPPED.search(p)}


def _completed(stored: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    """With zeros for the added fields, stacked over runs or devices as the field before them is."""
    full, before = dict(stored), None
    for path, leaf in current.items():
        if path in stored:
            before = path if current[path].shape == current[next(iter(current))].shape else before
        elif before and migrations.ADDED.search(path):
            own = leaf.shape[len(current[before].shape) :]
            full[path] = np.zeros(np.shape(stored[before]) + own, leaf.dtype)
    return full
