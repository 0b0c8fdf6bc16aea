"""The cells of a table, and what the text of one can mean."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from epidsl.diagnostics.errors import FileError

MEND_DATE = "a spreadsheet makes a date of a label such as 5-9; format the cell as text, and type it again"

_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?(?<!,)", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[., '’])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d+)?", re.ASCII)
_DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}", re.ASCII)
_TAIL_OF_THOUSANDS = re.compile(r"0\d\d([.,]\d+)?")
_INTEGER = re.compile(r"([+-]?\d{1,18})([.,]0{1,2}|[.,]0{4,})?", re.ASCII)
_NO_VALUE = re.compile(r"|[-.?]+|[+-]?(na|n/a|nan|inf|infinity|∞|null|none|true|false)|#.*", re.IGNORECASE)
# Zero-width spaces, soft hyphens and marks of direction come along with text from a page or a dialog.
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")
_DASHES = str.maketrans("−–‑", "---")
_HEADER_WORDS = re.compile(
    "(age|(age)?(group|band|class)|agegrp|category|categories|city|cities|class|country|countries|county|district|from"
    "|id|index|key|label|level|location|name|patch|place|region|sex|site|state|strain|stratum|strata|type|value|zone)"
    "(e?s)?(name|id|label|code)?"
)


class Cell(NamedTuple):
    """Trimmed text, with its line in the file and its column, both counted from 1.

    A workbook also says which cells are numbers or dates, and which are copies of one that is merged with them.
    """

    text: str
    row: int
    column: int
    kind: Literal["text", "number", "date", "copy"] = "text"

    @property
    def location(self) -> str:
        return f"row {self.row}, column {self.column}"


Row = tuple[Cell, ...]
Rows = tuple[Row, ...]


def tidy(text: str) -> str:
    """The text without padding or invisible characters, and with single ordinary spaces."""
    return " ".join(_INVISIBLE.sub("", text).split())


def plain_dashes(text: str) -> str:
    return text if text.isascii() else text.translate(_DASHES)


def is_number(text: str) -> bool:
    text = plain_dashes(text)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def as_integer(text: str) -> int | None:
    """The integer that `1`, `01` or `1.0` spells; `1.000` may be a thousand, so it spells none."""
    match = _INTEGER.fullmatch(plain_dashes(text))
    return int(match[1]) if match else None


def is_text(text: str) -> bool:
    """Whether this is neither a number nor a mark for a missing one."""
    return not is_number(text) and not _NO_VALUE.fullmatch(text)


def is_heading(text: str) -> bool:
    """Whether this can head a column of numbers. A damaged number, such as `5%` or `1o`, cannot."""
    return is_text(text) and bool(re.match(r"\W*[^\W\d]|\d+ [^\W\d]{4}|\ufffd{3}", text))


def is_header_word(text: str) -> bool:
    return bool(_HEADER_WORDS.fullmatch(squeeze(text)))


def squeeze(text: str) -> str:
    """What `Age group`, `age_group` and `age.group` have in common."""
    return re.sub(r"[ _.-]", "", text.casefold())


def has_row_numbers(rows: Rows) -> bool:
    """Whether the first column is the unnamed count of rows that R and pandas write."""
    if len(rows) < 2 or len(rows[0]) < 2 or rows[0][0].text:
        return False
    return any(all(row[0].text == str(n) for n, row in enumerate(rows[1:], start)) for start in (0, 1))


def without_first_column(rows: Rows) -> Rows:
    return tuple(row[1:] for row in rows)


def without_notes(rows: Rows) -> Rows:
    """The rows without a last, headed column of remarks beside a column of numbers."""
    notes = [row[-1].text for row in rows if row[-1].text]
    has_notes = len(rows[0]) > 2 and len(notes) > 1 and rows[0][-1].text and all(map(is_heading, notes))
    return tuple(row[:-1] for row in rows) if has_notes and is_number(rows[-1][-2].text) else rows


def shortlist(items: Sequence[object], limit: int = 8) -> str:
    return ", ".join(map(str, items[:limit])) + (", …" if len(items) > limit else "")


@dataclass(frozen=True)
class NumberReader:
    """Reads the numbers of one file. `1,234` and `1.234` mean what the file's other numbers show, or are refused."""

    file: str
    decimal_mark: str | None
    thousands_mark: str | None
    doubts: tuple[FileError, ...] = ()

    @classmethod
    def for_cells(cls, file: str, cells: Iterable[Cell], separator: str, counts: Sequence[Cell] = ()) -> "NumberReader":
        """`counts` are those of the cells that must be whole numbers."""
        decimal: set[str] = set()
        thousands: set[str] = set()
        for text in {plain_dashes(cell.text) for cell in cells if cell.kind == "text"}:
            if _DECIMAL_OR_THOUSANDS.fullmatch(text):
                continue
            if grouped := _GROUPED.fullmatch(text):
                thousands.add(grouped["mark"])
                decimal.update({".", ","}.intersection(text) - {grouped["mark"]})
            elif _PLAIN.fullmatch(text):
                decimal.update({".", ","}.intersection(text))
        # Spreadsheets separate with semicolons where the comma is the decimal mark.
        usual, doubts = "," if separator == ";" else ".", []
        for mark in sorted({".", ","} - decimal - thousands):
            unclear = [cell for cell in counts if cell.kind == "text" and _unclear_mark(cell.text) == mark]
            # No count is 1.212, and nobody writes 1.000 for 1 beside a plain 950.
            proofs = [cell for cell in unclear if not cell.text.endswith("000")]
            if cell := next(iter(proofs or (unclear if any(count.text.isdigit() for count in counts) else ())), None):
                thousands.add(mark)
                if mark == usual:
                    whole = cell.text.replace(mark, "")
                    cause = f"{file}, {cell.location}: '{cell.text}' is a count, so it is read as {whole}"
                    fix = f"write counts without '{mark}'; for values with fractions, use a law such as Normal"
                    doubts.append(FileError(cause, fix))
        decimal = decimal or {usual} - thousands
        return cls(file, _only(decimal) if not decimal & thousands else None, _only(thousands - decimal), tuple(doubts))

    def read(self, cell: Cell) -> float:
        text = plain_dashes(cell.text)
        if not text:
            raise self._fault(cell, "the entry is missing", "write a number there")
        if cell.kind == "copy":
            raise self._fault(cell, "the cell is merged with the one above", "unmerge it, and write a number in each")
        if text.endswith("%"):
            raise self._fault(cell, f"'{cell.text}' is a percentage", "write a plain number, such as 0.05 for 5%")
        if _TAIL_OF_THOUSANDS.fullmatch(text):
            cause = f"'{cell.text}' looks like the end of a number that was split at a separator"
            raise self._fault(cell, cause, "write numbers without thousands separators or leading zeros")
        if not is_number(text):
            raise self._fault(cell, f"'{cell.text}' is not a finite number", "write a plain number such as 0.25")
        value = float(text if cell.kind == "number" else self._without_thousands_marks(text, cell).replace(",", "."))
        if not math.isfinite(value):
            raise self._fault(cell, f"'{cell.text}' is too large", "write a number below 1e308")
        return value

    def _without_thousands_marks(self, text: str, cell: Cell) -> str:
        if unclear := _DECIMAL_OR_THOUSANDS.fullmatch(text):
            mark = unclear["mark"]
            if mark == self.decimal_mark:
                return text
            if mark != self.thousands_mark:
                whole, fraction = text.replace(mark, ""), text.replace(mark, ".") + "0"
                cause = f"'{cell.text}' could be {whole} or {float(fraction):g}"
                raise self._fault(cell, cause, f"write {whole} or {fraction}")
        grouped = _GROUPED.fullmatch(text)
        return text.replace(grouped["mark"], "") if grouped else text

    def _fault(self, cell: Cell, cause: str, fix: str) -> FileError:
        return FileError(f"{self.file}, {cell.location}: {cause}", fix)


def _unclear_mark(text: str) -> str | None:
    return found["mark"] if (found := _DECIMAL_OR_THOUSANDS.fullmatch(text)) else None


def _only(marks: set[str]) -> str | None:
    return next(iter(marks)) if len(marks) == 1 else None
