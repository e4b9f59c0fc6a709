"""A CSV file that keeps every call of an outside score, and survives a spreadsheet."""

import codecs
import csv
import dataclasses
import io
import math
import os
import re
import threading
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrare.results.archive import check_writable
from jaxrare.results.status import StorageError

_SCORE, _RUN, _PARAMS = "score", "run", "params"
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_TAG = re.compile(r"-|q[0-9a-f]{8}-\d{2,}")
_ENCODINGS = ((codecs.BOM_UTF16_LE, "utf-16-le"), (codecs.BOM_UTF16_BE, "utf-16-be"))


def columns_of(samples: Any, params: Any) -> tuple[list[str], np.ndarray]:
    """The name of each number in some samples and then in the params, and a row for each sample."""
    names, blocks = [], []
    rows = len(jax.tree.leaves(samples)[0])
    for tree, stem in ((samples, ""), (params, _PARAMS)):
        for path, leaf in jax.tree.leaves_with_path(tree):
            if not hasattr(leaf, "shape"):
                continue
            leaf = np.asarray(leaf, float)
            leaf = np.broadcast_to(leaf, (rows, *leaf.shape)) if stem else leaf
            name = stem
            for step in path:
                word = getattr(step, "key", getattr(step, "name", None))
                name += str(step) if word is None else f"{'.' * bool(name)}{word}"
            name = "x" + name if name[:1] in ("", "[") else name
            name = f"x.{name}" if not stem and name.lower() in (_SCORE, _RUN) else name
            names += [
                name + "".join(f"[{i}]" for i in index) for index in np.ndindex(leaf.shape[1:])
            ]
            blocks.append(leaf.reshape(rows, -1))
    return names, np.hstack(blocks)


@dataclasses.dataclass
class _Layout:
    """How a file is written. ``whole`` is its length in bytes without a half-written last row."""

    header: list[str]
    separator: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    newline: str = "\n"
    whole: int = 0
    open_line: bool = False


class CallLog:
    """Rows are appended in the file's own dialect. It is read again whenever it has changed.

    Attributes:
        tag: What the column ``run`` gets. It tells a question's own rows from earlier ones.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        check_writable(path, "log")
        self.path, self.tag, self._lock = Path(path).absolute(), "-", threading.RLock()
        self._state: Any = None
        self._rows: list[tuple[tuple[float, ...], float, str]] = []
        self._known: dict[tuple[float, ...], float] = {}

    def find(self, names: list[str], rows: np.ndarray) -> list[float | None]:
        """The score of each row that has been called already."""
        with self._lock:
            self._refresh(names)
            return [self._known.get(tuple(row)) for row in rows.tolist()]

    def table(self, names: list[str], like: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The inputs, scores and tags of the rows that have the same params as ``like``."""
        with self._lock:
            self._refresh(names)
        is_input = np.array([not re.match(rf"{_PARAMS}\b", name) for name in names])
        numbers = np.array([row[0] for row in self._rows]).reshape(-1, len(names))
        same = np.isclose(numbers, like, rtol=1e-6, atol=0)[:, ~is_input].all(1)
        kept = [row for row, wanted in zip(self._rows, same, strict=True) if wanted]
        return numbers[same][:, is_input], np.array([r[1] for r in kept]), [r[2] for r in kept]

    def append(self, names: list[str], rows: np.ndarray, scores: np.ndarray) -> None:
        """Add calls, so that they outlast this process however it ends."""
        with self._lock:
            self._refresh(names)
            layout, text = self._layout, io.StringIO()
            writer = csv.writer(text, delimiter=layout.separator, lineterminator=layout.newline)
            text.write(layout.newline * layout.open_line)
            if not layout.whole:
                writer.writerow("'" * name.startswith(_FORMULA) + name for name in layout.header)
            for row, score in zip(rows.tolist(), scores.tolist(), strict=True):
                cells = zip([*names, _SCORE], [*row, float(score)], strict=True)
                named = {name: repr(x).replace(".", layout.decimal) for name, x in cells}
                writer.writerow(named.get(name, self.tag) for name in layout.header)
                self._add(tuple(row), float(score), self.tag)
            with self.path.open("ab") as file:
                file.truncate(layout.whole)
                layout.whole += file.write(text.getvalue().encode(layout.encoding))
            layout.open_line, self._state = False, self._state_now(names)

    def _state_now(self, names: list[str]) -> Any:
        status = self.path.stat() if self.path.exists() else None
        return names, status and (status.st_size, status.st_mtime_ns)

    def _add(self, row: tuple[float, ...], score: float, tag: str) -> None:
        self._rows.append((row, score, tag))
        self._known[row] = score

    def _refresh(self, names: list[str]) -> None:
        if (state := self._state_now(names)) != self._state:
            self._rows, self._known, self._state = [], {}, None
            self._layout = _Layout([*names, _SCORE, _RUN])
            if state[1] and state[1][0]:
                self._read(names)
            self._state = state

    def _read(self, names: list[str]) -> None:
        content = self.path.read_bytes()
        text, encoding = _decoded(content)
        lines = text.splitlines(keepends=True)
        cleaned = [line.lstrip("\ufeff").strip("\r\n") for line in lines]
        used = [
            place
            for place, line in enumerate(cleaned)
            if line.strip(" \t,;") and not re.fullmatch(r'"?sep=."?', line)
        ]
        if not used or (len(lines) == 1 and ",".join(self._layout.header)[:-1].startswith(text)):
            return
        wanted = [*names, _SCORE]
        headers = {mark: _header(cleaned[used[0]], mark) for mark in ",;\t|"}
        separator = max(headers, key=lambda mark: len(set(headers[mark]) & set(wanted)))
        self._check(header := headers[separator], wanted)
        newline = "\r\n" if "\r\n" in text else "\r" if "\r" in text else "\n"
        closed = text.endswith(("\n", "\r"))
        layout = _Layout(header, separator, ".", encoding, newline, len(content), not closed)
        for place in used[1:]:
            cells = _cells(cleaned[place], separator)
            named = dict(zip(header, cells, strict=False))
            if place == len(lines) - 1 and not closed and _is_cut(cells, named, header):
                layout.whole, layout.open_line = len("".join(lines[:-1]).encode(encoding)), False
                break
            try:
                if any(cells[len(header) :]):
                    raise ValueError(f"it has {len(cells)} cells for {len(header)} columns")
                if not named.get(_SCORE):  # This call is yet to be made.
                    continue
                *row, score = (_number(named.get(name, ""), name) for name in wanted)
            except ValueError as error:
                raise StorageError(f"Line {place + 1} of the log {self.path}: {error}.") from None
            layout.decimal = "," if any("," in cell for cell in cells) else layout.decimal
            self._add(tuple(row), score, named.get(_RUN, "-"))
        self._layout = layout

    def _check(self, header: list[str], wanted: list[str]) -> None:
        faults = {
            "lacks": [name for name in wanted if name not in header],
            "has the unknown": [name for name in header if name not in (*wanted, _RUN)],
            "repeats": sorted({name for name in header if header.count(name) > 1}),
        }
        if found := [
            f"{what} {', '.join(map(repr, some))}" for what, some in faults.items() if some
        ]:
            raise StorageError(
                f"The columns of the log {self.path} do not fit the model: it "
                f"{' and '.join(found)}. Rename them, or choose another file."
            )


def _decoded(content: bytes) -> tuple[str, str]:
    """The text, with any byte-order mark, and its encoding. A kill can cut the last character."""
    marked = [encoding for mark, encoding in _ENCODINGS if content.startswith(mark)]
    try:
        encoding = (*marked, "utf-8")[0]
        return codecs.getincrementaldecoder(encoding)().decode(content), encoding
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace"), "cp1252"


def _cells(line: str, separator: str) -> list[str]:
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]


def _header(line: str, separator: str) -> list[str]:
    names = _cells(line.rstrip(separator), separator)
    names = [
        name[1:] if name[:1] == "'" and name[1:].startswith(_FORMULA) else name for name in names
    ]
    return [name.lower() if name.lower() in (_SCORE, _RUN) else name for name in names]


def _is_cut(cells: list[str], named: dict[str, str], header: list[str]) -> bool:
    """Whether a last line without its end may be half written. People leave that end off too."""
    if len(cells) < len(header):
        return True
    if header[-1] == _RUN:
        return not _TAG.fullmatch(named[_RUN])
    return any(len(re.sub(r"\D", "", cell)) > 15 for cell in cells)


def _number(cell: str, name: str) -> float:
    if cell.upper() in ("NA", "#N/A", "#NUM!"):
        return math.nan
    try:
        return float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        raise ValueError(f"{name} is {cell!r}, which is no number") from None
