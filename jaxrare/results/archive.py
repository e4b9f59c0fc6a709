"""The file format of estimates and checkpoints: a zip of ``.npy`` arrays and a JSON manifest.

Nothing is pickled. The zip's checksums catch damage, and a write replaces the file atomically.
"""

import collections
import contextlib
import dataclasses
import functools
import glob
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrare.results.status import StorageError

FORMAT_VERSION = 4


def write(path: str | os.PathLike[str], kind: str, tree: Any) -> None:
    """Store nested dicts, lists, tuples, arrays, numbers and strings."""
    arrays: dict[str, Any] = {}
    manifest = {"kind": kind, "version": FORMAT_VERSION, "tree": _encode(tree, arrays)}
    target = check_writable(path, kind)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            if target.exists():
                # Before any content, which the old file's permissions may be keeping private.
                _copy_access(target, partial)
            np.savez(
                file, manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8), **arrays
            )
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise type(error)(f"Cannot write the {kind} {path}: {error.strerror}.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _copy_access(old: Path, new: Path) -> None:
    """Keep the group and the permissions, as far as the user and the file system allow."""
    with contextlib.suppress(OSError, AttributeError):
        os.chown(new, -1, old.stat().st_gid)
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)


def check_writable(path: str | os.PathLike[str], kind: str) -> Path:
    """The file that a write would replace, after any links, or an error if it cannot be."""
    target, cannot = Path(path).resolve(), f"Cannot write the {kind} {path}"
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{cannot}: there is no folder {target.parent}. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"{cannot}: it is a folder or a device. Name a file.")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"{cannot}: the folder {target.parent} is read-only.")
    return target


def remove_partials(path: Path) -> None:
    """Delete what writes to ``path`` left behind when their process was killed."""
    target = path.resolve()
    for partial in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], kind: str) -> Any:
    """Load what ``write`` stored, or say why that cannot be done."""
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                # NumPy reads only as far as an array's header says, which can skip the checksum.
                if (member := arrays.zip.testzip()) is not None:  # type: ignore[union-attr]
                    raise zipfile.BadZipFile(f"{member} fails its checksum")
                manifest = json.loads(arrays["manifest"].tobytes())
                found, version = manifest["kind"], int(manifest["version"])
                if found == kind and version <= FORMAT_VERSION:
                    return _decode(manifest["tree"], arrays)
        except MemoryError:
            raise
        except Exception as error:  # A flipped byte in a zip header can raise almost anything.
            raise StorageError(
                f"{path} is damaged, or is not a jaxrare {kind} ({error}). "
                "Restore it from a copy, or run again with another file."
            ) from error
    if found != kind:
        raise StorageError(f"{path} holds a jaxrare {found}, where the {kind} was expected.")
    raise StorageError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade jaxrare."
    )


def _encode(node: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(node)
        if arrays[name].dtype.kind not in "biufcU":
            raise TypeError(f"Cannot save an array of dtype {node.dtype}; convert it to numbers.")
        return {"array": name}
    if node is None or isinstance(node, str | int | float):
        return node
    if isinstance(node, Mapping):
        return {"dict": [_encode(item, arrays) for item in node.items()]}
    if isinstance(node, list | tuple):
        items = [_encode(item, arrays) for item in node]
        if hasattr(node, "_fields"):
            return {"record": items, "name": type(node).__name__, "fields": node._fields}
        return {"list" if isinstance(node, list) else "tuple": items}
    # Restoring a user's class would mean importing code that a file names, so its fields are kept.
    if dataclasses.is_dataclass(node):
        fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
        return _encode(fields, arrays)
    leaves = jax.tree.leaves_with_path(node)
    if len(leaves) == 1 and leaves[0][1] is node:
        raise TypeError(f"Cannot save a {type(node).__name__}: it is neither array nor pytree.")
    return _encode({jax.tree_util.keystr(path): leaf for path, leaf in leaves}, arrays)


def _decode(node: Any, arrays: Mapping[str, Any]) -> Any:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "record" in node:
        items = [_decode(item, arrays) for item in node["record"]]
        return _record(node["name"], tuple(node["fields"]), items)
    ((container, items),) = node.items()
    build: Any = {"dict": dict, "list": list, "tuple": tuple}[container]
    return build(_decode(item, arrays) for item in items)


def _record(name: str, fields: tuple[str, ...], items: list[Any]) -> Any:
    return _record_type(name, fields)(*items)


@functools.cache
def _record_type(name: str, fields: tuple[str, ...]) -> Any:
    """A stand-in for a user's named tuple. No module holds it, so it says how it is pickled."""
    record: Any = collections.namedtuple(name, fields)  # type: ignore[misc]
    record.__reduce__ = lambda self: (_record, (name, fields, [*self]))  # type: ignore
    return record
