"""Tables of numbers in text, as spreadsheets, MATLAB and NumPy write them."""

import csv
import math
import re
import unicodedata
from dataclasses import dataclass

_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "∞": "inf", **dict.fromkeys(" \t\u00a0\u202f'\"")}
)
_SPACED_COMPLEX = re.compile(r"\s+([+-])\s+(?=[\d.]\S*[ij])")
_SPACED_DIGITS = re.compile(r"\d\s+\d")
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "?"}
# What a spreadsheet leaves where a formula failed. A line that begins so is no remark. Other
# languages spell it otherwise, as #WERT! or #¡VALOR!, but in capitals and with no words after it.
CELL_ERROR = re.compile(
    r"#(?i:N/A|DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!)"
    r"|(?:#[^\s#!?,;|a-z]+[!?]|#NV\b|#N/[BD]\b|Err:\d{3})(?![ !]*[^\W\d])"
)


def is_comment(line: str) -> bool:
    """Whether a line is blank, a remark, or a spreadsheet's hint about the separator."""
    start = line.strip().lstrip('"')
    remark = start[:4].lower().startswith(("#", "%", "//", "sep=")) and not CELL_ERROR.match(start)
    return remark or not line.strip()


def is_error(cell: str) -> bool:
    """Whether a cell holds a spreadsheet's error. #N/A is none: it marks a missing value."""
    return bool(CELL_ERROR.match(cell.lstrip(' "'))) and number(cell) is None


@dataclass(frozen=True)
class Dialect:
    """The separator of cells; None for spaces. With any but a comma, 0,5 means 0.5."""

    separator: str | None

    @classmethod
    def of(cls, lines: list[str]) -> Dialect:
        """The dialect of most of ``lines``, so that a title or a footer cannot mislead."""
        for separator in ";\t|,":
            if 2 * sum(separator in line.strip(" ") for line in lines) > len(lines):
                return cls(separator)
        # A title above a single row of numbers.
        if len(lines) == 2 and any(separator in lines[1] for separator in ";\t|,"):
            return cls.of(lines[1:])
        return cls(None)

    def split(self, line: str) -> list[str]:
        """The cells of one line."""
        if self.separator is None:
            return _SPACED_COMPLEX.sub(r"\1", line).split()
        if '"' in line:
            return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        return line.split(self.separator)


def number(cell: str) -> complex | float | None:
    """The value of a cell: NaN if it is blank, None if it is not a number."""
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        pass
    text = (
        unicodedata.normalize("NFKC", cell)
        .translate(_PLAIN)
        .lower()
        .replace(",", ".")
        .replace("+-", "-")
    )
    if text in _MISSING:
        return math.nan
    # Only a complex number may stand in brackets: to a spreadsheet, (5) is -5.
    text = text.strip("()") if text.endswith("j)") else text
    if _SPACED_DIGITS.search(cell):
        return None
    try:
        return complex(text.rstrip("*ij") + "j") if text.endswith(("i", "j")) else float(text)
    except ValueError:
        return None
