"""Making a file a rectangle of cells: the separator, comments, titles and padding."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, takewhile
from statistics import mode

from epidsl.diagnostics.errors import FileError
from epidsl.io.cells import Cell, Row, Rows, is_heading, is_number, is_text, shortlist, tidy

MOST_CELLS = 5_000_000

_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
# `#1` is a label and `#N/A` a spreadsheet's missing value: dropping either would lose a row.
# A Markdown fence comes along with a pasted table.
_COMMENT = re.compile(r'\s*"?#(?!\d|N/A|[A-Z/0]+[!?])|```')
_QUOTED = re.compile(r'"[^"]*"')
# Quotes round a whole cell, as a word processor curls them.
_CURLY_QUOTED = re.compile(r'(?<![^\s,;|])[“„”«]([^"“”«»\n]*)[”“»](?= *(?:[,;|\t]|$)| [“„”«\d])', re.MULTILINE)
_LINES_TO_SNIFF = 100
_MOST_TITLES = 100
_ROWS_ABOVE_THE_DATA = 2


@dataclass(frozen=True)
class Sheet:
    """A file's cells. All `rows` have one length, and there is at least one."""

    name: str
    separator: str
    rows: Rows
    # The last title above the rows, and the last comment above them, which is where NumPy writes a header.
    title: Cell | None
    comment: Row
    first_column_is_quoted: bool
    # The sheets of a workbook among which this one was chosen, as the only one with numbers.
    titles: tuple[str, ...] = ()


def split_sheet(text: str, name: str) -> Sheet:
    lines = (text if '"' in text else _CURLY_QUOTED.sub(r'"\1"', text)).split("\n")
    check_size(len(lines), name)
    declared = _DECLARED_SEPARATOR.fullmatch(lines[0])
    if declared:
        lines[0] = ""
    content = ["" if _COMMENT.match(line) else line for line in lines]
    separator = declared[1] if declared else _find_separator([line for line in content if line.strip()])
    check_size(sum(len(line.split()) if separator == " " else line.count(separator) + 1 for line in content), name)
    rows = _parse(content, separator, name)
    quoted = bool(rows) and content[rows[-1][0].row - 1].lstrip().startswith('"')
    sheet = _framed(rows, name, separator, quoted)
    return replace(sheet, comment=_last_comment(lines[: sheet.rows[0][0].row - 1], separator))


def sheet_of_rows(rows: Sequence[Row], name: str) -> Sheet:
    """A sheet of cells that need no splitting. They meet the rules of a file with tabs."""
    filled = [row for row in rows if any(cell.text for cell in row) and not _COMMENT.match(row[0].text)]
    return _framed(filled, name, "\t", quoted=False)


def several_sheets(name: str, titles: Sequence[str]) -> FileError:
    cause = f"{name} has the sheets {shortlist(list(map(repr, titles)))}"
    return FileError(cause, f"name the one that you mean after the file's name, as in {name}#{titles[0]}")


def check_size(cells: int, name: str) -> None:
    if cells > MOST_CELLS:
        raise FileError(
            f"{name} spans more than {MOST_CELLS:,} cells", "delete the rows and columns that are not needed"
        )


def _framed(rows: list[Row], name: str, separator: str, quoted: bool) -> Sheet:
    if not rows:
        raise FileError(f"{name} holds no table", "fill it in, or name another file")
    width = mode(len(row) for row in reversed(rows))
    check_size(len(rows) * width, name)
    margin = min(map(_margin, rows))
    title = None
    for _ in range(min(_MOST_TITLES, len(rows) - 1)):
        if not _is_title(rows[0][margin:], rows[1][margin:], rows[-1][margin:], width, separator, quoted):
            break
        title, rows = rows[0][_margin(rows[0])], rows[1:]
    if _lacks_corner(rows, width, separator, quoted):
        rows[0] = (Cell("", rows[0][0].row, 1), *rows[0])
    if separator == " ":
        _check_whole(rows, width, name)
    return Sheet(name, separator, _rectangle(rows, width, name), title, (), quoted)


def _find_separator(lines: Sequence[str]) -> str:
    # Quoted text may hold any separator, so a placeholder stands in for it.
    bare = _QUOTED.sub(_placeholder, "\n".join(lines[:_LINES_TO_SNIFF])).split("\n")
    for separator in "\t;|":
        if _separates(bare, separator):
            return separator
    if _is_spaced(bare):
        return " "
    return next((mark for mark in ",;\t" if 2 * sum(mark in line for line in bare) > len(bare)), ",")


def _placeholder(quoted: re.Match[str]) -> str:
    return "0" if is_number(quoted[0][1:-1]) else "text"


def _separates(lines: Sequence[str], separator: str) -> bool:
    """Whether it stands between the cells of half the lines, other than as padding beside another separator."""
    mark = re.escape(separator)
    between_cells = re.compile(rf"[^\s,;|] *{mark}+ *[^\s,;|]")
    return 2 * sum(bool(between_cells.search(line)) for line in lines) >= len(lines)


def _is_spaced(lines: Sequence[str]) -> bool:
    """Whether spaces make regular columns that end in numbers, as opposed to being part of labels."""
    rows = [re.split(r"[ \t]+", line.strip()) for line in lines]
    width = len(rows[-1])
    body = list(takewhile(lambda row: len(row) == width and not is_text(row[-1]), reversed(rows)))
    if width < 2 or len(body) < max(len(rows) - _ROWS_ABOVE_THE_DATA, len(rows) / 2):
        return False
    words = [word for word in chain.from_iterable(body) if not is_number(word)]
    if any("," in word or ";" in word for word in words):
        return False
    # `age 1,5` on every line is a label and a value.
    return not words or not all("," in line for line in lines[-len(body) - 1 :])


def _records(lines: Iterable[str], separator: str) -> Iterable[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)


def _parse(lines: Sequence[str], separator: str, name: str) -> list[Row]:
    rows: list[Row] = []
    number = 1
    try:
        for record in _records(lines, separator):
            breaks = sum(text.count("\n") for text in record)
            # A heading may wrap, but further down a quote across lines has swallowed rows.
            if breaks and (len(rows) >= _ROWS_ABOVE_THE_DATA or number + breaks > len(lines)):
                raise FileError(f"{name}, row {number}: a quote is not closed", "close it on the same line")
            row = _to_row(record, number)
            if any(cell.text for cell in row):
                rows.append(row)
            number += 1 + breaks
    except csv.Error as error:
        raise FileError(f"{name}, row {number}: {error}", "check the row's quotes and separators") from None
    return rows


def _to_row(record: Iterable[str], number: int) -> Row:
    return tuple(Cell(tidy(text), number, column) for column, text in enumerate(record, 1))


def _last_comment(lines: Sequence[str], separator: str) -> Row:
    for number, line in reversed(list(enumerate(lines, 1))):
        if _COMMENT.match(line):
            texts = line.lstrip('#" \t').split(None if separator == " " else separator)
            return _to_row((text.strip(' "') for text in texts), number)
    return ()


def _filled_length(row: Row) -> int:
    return next(length for length in range(len(row), 0, -1) if row[length - 1].text)


def _margin(row: Row) -> int:
    return next(n for n, cell in enumerate(row) if cell.text)


def _is_title(first: Row, second: Row, last: Row, width: int, separator: str, quoted: bool) -> bool:
    if width > 2 and _margin(first) and _filled_length(first) == _margin(first) + 1 < _filled_length(second):
        # A caption over the columns, such as `age of contact`.
        return is_heading(first[_margin(first)].text) and not is_number(second[_filled_length(second) - 1].text)
    if not is_text(first[0].text) or _filled_length(last) == 1:
        return False
    header_follows = not any(is_number(cell.text) for cell in second) and any(is_number(cell.text) for cell in last)
    if header_follows and (_filled_length(first) != _filled_length(last) or separator == " "):
        return True
    is_r_header = quoted and len(first) == 1 and width == 2
    return _filled_length(first) == 1 and not is_r_header


def _lacks_corner(rows: Sequence[Row], width: int, separator: str, quoted: bool) -> bool:
    """Whether the first row is a header one cell short, as R writes it above row names."""
    if len(rows[0]) != width - 1 or len({is_number(cell.text) for cell in rows[0] if cell.text}) > 1:
        return False
    # Unquoted decimal commas also make rows of numbers longer than their header.
    return separator != "," or quoted or not is_number(rows[-1][0].text)


def _check_whole(rows: Sequence[Row], width: int, name: str) -> None:
    """Refuses a short row in a file with spaces, since those do not show which cell is missing."""
    for row in rows:
        if len(row) < width and any(is_number(cell.text) for cell in row):
            cause = f"{name}, row {row[0].row}: there are {len(row)} cells, but other rows have {width}"
            raise FileError(cause, "write NA for a missing value, or separate the cells with commas")


def _rectangle(rows: Sequence[Row], width: int, name: str) -> Rows:
    """The rows padded to one length, without empty columns."""
    for row in rows:
        if (length := _filled_length(row)) > width:
            texts = " | ".join(cell.text for cell in row[:length])
            raise FileError(
                f"{name}, row {row[0].row}: there are {length} cells ({texts:.80}), but other rows have {width}",
                "give every row the same cells, with decimal points and with quotes round text that holds a separator",
            )
    used = sorted({n for row in rows for n, cell in enumerate(row) if cell.text})
    return tuple(tuple(row[n] if n < len(row) else Cell("", row[0].row, n + 1) for n in used) for row in rows)
