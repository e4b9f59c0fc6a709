"""Numbers as spreadsheets and people write them: with either decimal mark, and with thousands."""

import dataclasses
import math
import re
from collections.abc import Iterable

_WORDS = {"TRUE": 1.0, "FALSE": 0.0} | dict.fromkeys(("NA", "N/A", "#N/A", "#NUM!"), math.nan)
# One mark before three digits may set off decimals or thousands.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other} '\u2019\xa0\u202f\udca0]\d{{3}})+)(\{mark}\d*)?"
        r"([eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


@dataclasses.dataclass(frozen=True)
class Numbers:
    """How one file writes its numbers.

    Attributes:
        marks: The decimal marks that its numbers prove.
        usual: The one that goes with its separator.
    """

    marks: frozenset[str]
    usual: str

    @classmethod
    def of(cls, cells: Iterable[str], separator: str) -> "Numbers":
        """From all the cells that hold numbers."""
        readings = (_marks(cell) for cell in cells if "." in cell or "," in cell)
        proved = frozenset(marks[0] for marks in readings if len(marks) == 1)
        return cls(proved, "," if separator == ";" else ".")

    @property
    def decimal(self) -> str:
        """The mark for new rows."""
        return next(iter(self.marks)) if len(self.marks) == 1 else self.usual

    def read(self, cell: str) -> float:
        """The number, or a ``ValueError`` that says what is wrong with it."""
        if cell.upper() in _WORDS:
            return _WORDS[cell.upper()]
        marks, cell = _marks(cell), cell.replace("\u2212", "-")
        if either := _EITHER.fullmatch(cell):
            if len(self.marks) > 1 or not (self.marks or either[1] == self.usual):
                raise ValueError(
                    f"is {cell!r}, where the {either[1]!r} may mark decimals or thousands. Write "
                    f"{cell.replace(either[1], '')} or {cell}0"
                )
            marks = [self.decimal]
        plain = re.sub(rf"[^-+\deEdD\{marks[0]}]", "", cell) if marks else cell
        try:
            return float(re.sub("[dD]", "e", plain).replace(",", ".") if marks else cell)
        except ValueError:
            raise ValueError(f"is {cell!r}, which is no number") from None


def _marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number."""
    return [mark for mark, form in _FORMS.items() if form.fullmatch(cell.replace("\u2212", "-"))]


def digits(cell: str) -> int:
    """The significant digits of a number as it is written."""
    return len(re.sub(r"[eE].*|\D", "", cell).lstrip("0"))
