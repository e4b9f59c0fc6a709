"""The text of a log of calls: read as people save it, and continued in the same dialect."""

import codecs
import csv
import dataclasses
import io
import json
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrare.models.log_columns import DIGEST, FORMULA_MARKS, RUN, Header, digest_of
from jaxrare.models.log_numbers import Numbers, digits

# What a half-written row is closed with, so that it is never taken for a call.
CUT_OFF = "(cut off)"
_SEPARATORS, _MOST_TITLES = ",;\t| ", 50
_PART_OF_A_TAG = re.compile(r"q[0-9a-f]{0,8}(-\d?)?")
# A number with this many digits was written by a program.
_FULL_DIGITS = 15


class Call(NamedTuple):
    """One row: the inputs and then the params, the scores, and the question that made it."""

    row: tuple[float, ...]
    scores: tuple[float, ...]
    tag: str


@dataclasses.dataclass
class Layout:
    """How a file is written.

    Attributes:
        pending: What must come before the next row: the header, or the end of the last line.
        torn: The number of the last line, if that is half written.
    """

    header: Header
    separator: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    newline: str = "\n"
    pending: bytes = b""
    torn: int | None = None

    def text_of(self, names: list[str], calls: list[Call]) -> bytes:
        """The bytes that add these calls. ``names`` end with those of the scores."""
        rows, places = [], self.header.places
        for call in calls:
            cells = ["-" * (self.separator == " ")] * len(self.header.cells)
            for name, number in zip(names, [*call.row, *call.scores], strict=True):
                cells[places[name]] = f"d{int(number):012x}" if name == DIGEST else self._of(number)
            if RUN in places:
                cells[places[RUN]] = call.tag
            rows.append(cells)
        text, self.pending = self.pending + self.lines(rows), b""
        return text

    def lines(self, rows: list[list[str]]) -> bytes:
        """Rows of cells in this dialect."""
        text = io.StringIO()
        csv.writer(text, delimiter=self.separator, lineterminator=self.newline).writerows(rows)
        return text.getvalue().encode(self.encoding)

    @property
    def ends_in_a_number(self) -> bool:
        """Whether no tag shows that a row is whole. Its numbers then show that by their length."""
        places = self.header.places
        return places.get(RUN) != max(places.values())

    def _of(self, number: float) -> str:
        text = repr(number)
        if self.ends_in_a_number:
            text = np.format_float_positional(number, fractional=False, min_digits=17)
        elif digits(text) <= 6 and re.search(r"\.\d{3}$", text):
            text += "0"  # Or the mark could be one of thousands.
        return text.replace(".", self.decimal)


def read(content: bytes, inputs: list[str], outputs: list[str]) -> tuple[Layout, list[Call]]:
    """A file's layout and its calls, or a ``ValueError`` that says where and why it is unfit."""
    names = [*inputs, *outputs]
    encoding: str = json.detect_encoding(content)
    # A kill can cut the last character, which this decoder then holds back.
    text = codecs.getincrementaldecoder(encoding)("surrogateescape").decode(content)
    lines = io.StringIO(re.sub("[\ufeff\x1a]", "", text), newline="").readlines()
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if content[0] == 0xFF else "-be"
    titles = ["'" * name.startswith(FORMULA_MARKS) + name for name in [*names, RUN]]
    layout = Layout(Header.of(titles, names), encoding=encoding.removesuffix("-sig"))
    layout.newline = next((end for end in ("\r\n", "\r") if end in text), "\n")
    # The bytes of a cut character are made up to a whole one.
    spare = b" " * (-len(content) % len("\n".encode(layout.encoding)))
    last = lines.pop() if lines and not lines[-1].endswith(("\n", "\r")) else ""
    is_torn, start, heading = bool(spare), len(lines), b""
    if any(line.strip() and CUT_OFF not in line for line in lines) or not ",".join(
        titles
    ).startswith(last):
        start, layout.separator, layout.header = _header([*lines, last], names)
        is_torn |= start <= len(lines) and _is_torn(_cells(last, layout.separator), layout)
        layout.torn = len(lines) + 1 if is_torn else None
    else:
        is_torn, heading = bool(spare or last), layout.lines([titles])
    closing = '"' * (last.count('"') % 2) + f" {CUT_OFF}" if is_torn else ""
    closing += layout.newline * bool(last or is_torn)
    layout.pending = spare + closing.encode(layout.encoding) + heading
    lines += [] if is_torn else [last]
    records = list(_records(lines, start, layout, outputs))
    places = [layout.header.places[name] for name in names if name != DIGEST]
    numbers = Numbers.of((cells[p] for _, cells in records for p in places), layout.separator)
    layout.decimal = numbers.decimal
    return layout, [_call(*record, layout.header, inputs, outputs, numbers) for record in records]


def _header(lines: list[str], names: list[str]) -> tuple[int, str, Header]:
    """The number of the line that names the columns, its separator, and those names."""
    readings = (
        (number, mark, Header.of(_cells(line.lstrip("# "), mark), names))
        for number, line in enumerate(lines[:_MOST_TITLES], 1)
        for mark in _SEPARATORS
    )
    best = None
    for reading in readings:
        if not reading[2].faults:
            return reading
        best = max(best or reading, reading, key=lambda one: len(one[2].places))
    assert best is not None
    cells = ", ".join(map(repr, best[2].cells[:12]))
    raise ValueError(
        f"its columns ({cells}) do not fit the model, since it {' and '.join(best[2].faults)}. "
        "Rename them, or name a new file"
    )


def _cells(line: str, separator: str) -> list[str]:
    """Those of one line, without any empty ones that pad it to the width of a sheet."""
    try:
        return next((_tidy(row) for row in _reader([line.rstrip("\r\n")], separator)), [])
    except csv.Error:  # Under a wrong separator, a wide line is one overlong cell.
        return []


def _reader(lines: list[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _tidy(cells: list[str]) -> list[str]:
    return [cell.strip().strip("\udca0") for cell in cells]


def _records(
    lines: list[str], start: int, layout: Layout, outputs: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row that has its scores."""
    header, width = layout.header, len(layout.header.cells)
    # A remark that begins a line may hold anything. A spreadsheet's #N/A or #REF! is none.
    is_remark = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])").match
    kept = ["\n" if is_remark(line) or CUT_OFF in line else line for line in lines[start:]]
    reader, number = _reader(kept, layout.separator, strict=True), start + 1
    try:
        for cells in map(_tidy, reader):
            filled = cells + [""] * (width - len(cells))
            if any(cells[width:]):
                raise ValueError(f"line {number} has {len(cells)} cells for {width} columns")
            scores = [filled[header.places[name]] for name in outputs]
            repeated = scores[0].lstrip("'").lower() == outputs[0].lower()
            # A row without a score is a call that is yet to be made.
            if all(scores) and not (repeated or _was_torn(cells, layout)):
                yield number, filled
            number = start + reader.line_num + 1  # type: ignore[attr-defined]
    except csv.Error as error:
        raise ValueError(f"line {number} has a stray quotation mark ({error})") from None


def _call(
    number: int,
    cells: list[str],
    header: Header,
    names: list[str],
    outputs: list[str],
    numbers: Numbers,
) -> Call:
    def value(place: int) -> float:
        try:
            return numbers.read(cells[place])
        except ValueError as error:
            raise ValueError(f"in line {number}, {header.cells[place]} {error}") from None

    def digest() -> float:
        """Format version 3 had a column for each of any number of params."""
        first = cells[header.params[0]]
        is_digest = re.fullmatch("d[0-9a-f]{12}", first)
        return float(int(first[1:], 16)) if is_digest else digest_of([*map(value, header.params)])

    row = tuple(digest() if name == DIGEST else value(header.places[name]) for name in names)
    tag = cells[header.places[RUN]] if RUN in header.places else "-"
    return Call(row, tuple(value(header.places[name]) for name in outputs), tag)


def _is_torn(cells: list[str], layout: Layout) -> bool:
    """Whether a last line without its end may be half written. People leave that end off too."""
    places = layout.header.places
    if len(cells) <= max(places.values()):
        return any(cells)
    *before, last = cells[: max(places.values()) + 1]
    by_program = any(sum(map(str.isdigit, cell)) >= _FULL_DIGITS for cell in before)
    if len(cells) > len(before) + 1:
        return False
    if not layout.ends_in_a_number:
        return bool(_PART_OF_A_TAG.fullmatch(last)) or (by_program and not last)
    return by_program and digits(last) < _FULL_DIGITS


def _was_torn(cells: list[str], layout: Layout) -> bool:
    """A torn line that an editor has ended has a program's digits, but no cell for a tag."""
    short = len(cells) <= layout.header.places.get(RUN, -1)
    return short and any(digits(cell) >= _FULL_DIGITS for cell in cells[:-1])
