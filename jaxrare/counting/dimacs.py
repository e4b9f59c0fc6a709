"""The DIMACS CNF format, as people save it."""

import dataclasses
import os
import re
import warnings
from typing import NoReturn

import numpy as np

from jaxrare.counting.cnf import MOST_CLAUSES, MOST_LITERALS, MOST_VARIABLES, Formula
from jaxrare.counting.text import read_text

# A bounded run of integers over any number of lines, or else the rest of one line.
_PIECE = re.compile(r"(?P<integers>(?:[-+]?[0-9]{1,18}(?!\S)\s*){1,65536})|\S[^\n]*")
_HEADER = re.compile(r"p\s+cnf\s+([0-9]{1,30})\s+([0-9]{1,30})(\s+c(\s.*)?)?\s*", re.IGNORECASE)
_COMMENT_WORD = re.compile(r"[cC](\s|$)")
# Lines that change what is to be counted. Skipping one would give a wrong count.
_EXTENSIONS = {
    "projected counting": r"c\s*(ind(\s+[-+]?\d|\s*$)|p\s+show\b|t\s+(pw?|wp)mc\b)|vp\s|p\s+pcnf",
    "weighted counting": (
        r"c\s*(p\s+weight\b|t\s+wmc\b|w(eights?)?[\s:]+[-+.]*\d[-+.,/e\d\s]*$)|w\s|p\s+wcnf"
    ),
    "an XOR clause": r"x\s*[-+]?\d",
    "a quantifier": r"[aer]\s+\d",
    "a multiplier for the count": r"c\s*(o\s+)?must\s+mul?tiply\s+by\W*\d",
}
_EXTENSION = re.compile("|".join(_EXTENSIONS.values()), re.IGNORECASE)


class DimacsError(ValueError):
    """A file is not plain DIMACS CNF. ``line`` counts from 1, and is None for the whole file."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


def read_dimacs(path: str | os.PathLike[str]) -> Formula:
    """Read a CNF formula from a DIMACS file, or from standard input if ``path`` is ``"-"``.

    Compression (gzip, xz, bzip2), encoding and line ends are found from the content. A header
    with the wrong number of clauses gives a warning. The limits are 128 MiB of text, 1,000,000
    variables, 5,000,000 clauses and 10,000,000 literals.

    Raises:
        ValueError: With the line and the cause, for a broken file, one past the limits, or one
            with projection, weights or XOR clauses.
        OSError: If the file cannot be opened.
    """
    name = "standard input" if path == "-" else os.fspath(path)
    try:
        # Ctrl-Z marks the end of a DOS file.
        text = read_text(path).rstrip().removesuffix("\x1a")
    except ValueError as error:
        raise DimacsError(f"{name}: {error}.") from None
    reader = _Reader(name, text)
    for piece in _PIECE.finditer(text):
        if piece["integers"]:
            reader.read_integers(piece)
        else:
            reader.read_line(piece)
    return reader.finish()


@dataclasses.dataclass
class _Reader:
    """What has been read so far. Positions are offsets in ``text``."""

    name: str
    text: str
    header_at: int | None = None
    trailer_at: int | None = None
    variables: int = 0
    declared: int = 0
    clauses: int = 0
    literals: int = 0
    runs: list[np.ndarray] = dataclasses.field(default_factory=list)

    def read_line(self, piece: re.Match[str]) -> None:
        """Read the rest of a line that does not go on with an integer."""
        line, at = piece[0], piece.start()
        if _EXTENSION.match(line):
            kind = next(k for k, form in _EXTENSIONS.items() if re.match(form, line, re.IGNORECASE))
            self._refuse(
                at,
                f"{_quote(line)} asks for {kind}, which is not supported. "
                "Only plain CNF is counted; remove such lines only if that is what you want",
            )
        opens_line = not self.text[self.text.rfind("\n", 0, at) + 1 : at].strip()
        if _COMMENT_WORD.match(line) or (opens_line and line[0] in "cC"):
            return
        if line[0] == "%":
            self.trailer_at = at
        elif opens_line and line[0] in "pP":
            self._read_header(line, at)
        elif re.match(r"[-+]?[0-9]+(?!\S)", line):
            self._refuse(at, f"the variable {_quote(line.split(maxsplit=1)[0])} is far too large")
        else:
            self._refuse(
                at,
                f"{_quote(line.split(maxsplit=1)[0])} is not an integer. "
                "Clauses hold integers set apart by spaces, and comments start with 'c'",
            )

    def read_integers(self, piece: re.Match[str]) -> None:
        """Read a run of literals and closing zeros."""
        if self.header_at is None:
            self._refuse(
                piece.start(), "a clause comes before the header 'p cnf VARIABLES CLAUSES'"
            )
        run = np.array(piece[0].split(), np.int64)
        if self.trailer_at is not None:
            if run.any():
                self._refuse(
                    _position(piece, run != 0),
                    f"a clause follows the end mark '%' on line {self._line(self.trailer_at)}. "
                    "Remove one or the other",
                )
            return
        if (beyond := np.abs(run) > self.variables).any():
            self._refuse(
                _position(piece, beyond),
                f"variable {abs(run[beyond][0])} is beyond the {self.variables} that the header "
                "declares. Correct the header or the clause",
            )
        literals = int(np.count_nonzero(run))
        self.literals += literals
        self.clauses += len(run) - literals
        self._check_size(piece.start(), literals=self.literals, clauses=self.clauses)
        self.runs.append(run.astype(np.int32))

    def finish(self) -> Formula:
        """Close the last clause, and compare with the header."""
        if self.header_at is None:
            cause = "there is no header" if self.text else "the file is empty; it needs a header"
            self._refuse(0, f"{cause} 'p cnf VARIABLES CLAUSES'")
        flat = np.concatenate([np.zeros(0, np.int32), *self.runs])
        if len(flat) and flat[-1] != 0:
            flat = np.append(flat, np.int32(0))
            self.clauses += 1
            self._check_size(len(self.text), clauses=self.clauses)
        if self.clauses < self.declared:
            self._check_closing_zeros()
        if self.clauses != self.declared:
            warnings.warn(
                f"{self.name}, line {self._line(self.header_at)}: the header declares "
                f"{self.declared} clauses, but the file holds {self.clauses}, which are used. "
                "Check that it is not cut short, and has no stray 0, which is an empty clause.",
                stacklevel=3,
            )
        return Formula.from_literals(flat, self.variables)

    def _read_header(self, line: str, at: int) -> None:
        if self.header_at is not None:
            self._refuse(at, "a second header. A file holds one formula")
        if not (header := _HEADER.fullmatch(line)):
            self._refuse(at, f"the header must be 'p cnf VARIABLES CLAUSES'; got {_quote(line)}")
        self.header_at, self.variables, self.declared = at, int(header[1]), int(header[2])
        self._check_size(at, variables=self.variables, clauses=self.declared)

    def _check_closing_zeros(self) -> None:
        """A line for each declared clause, but too few zeros, means that clauses ran together."""
        lines, unclosed = 0, None
        for line in re.finditer(r"^[^\S\n]*([-+0-9][^\ncC%]*)", self.text[: self.trailer_at], re.M):
            lines += 1
            if unclosed is None and int(line[1].rsplit(maxsplit=1)[-1]) != 0:
                unclosed = line.start()
        if lines == self.declared and unclosed is not None:
            self._refuse(
                unclosed,
                f"this clause seems to lack its closing 0, since the {lines} lines hold only "
                f"{self.clauses} of the {lines} clauses declared. Add the 0, or correct the header",
            )

    def _check_size(self, at: int, **sizes: int) -> None:
        limits = {"variables": MOST_VARIABLES, "clauses": MOST_CLAUSES, "literals": MOST_LITERALS}
        for what, size in sizes.items():
            if size > limits[what]:
                self._refuse(
                    at,
                    f"{size:,} {what} are past the limit of {limits[what]:,}. "
                    "Simplify the formula first",
                )

    def _line(self, at: int) -> int:
        return self.text.count("\n", 0, at) + 1

    def _refuse(self, at: int, cause: str) -> NoReturn:
        raise DimacsError(f"{self.name}, line {self._line(at)}: {cause}.", self._line(at))


def _position(piece: re.Match[str], faulty: np.ndarray) -> int:
    """Where the first faulty integer of a run stands in the text."""
    return piece.start() + list(re.finditer(r"\S+", piece[0]))[faulty.argmax()].start()


def _quote(text: str) -> str:
    return repr(text.rstrip() if len(text) <= 40 else text[:37] + "...")
