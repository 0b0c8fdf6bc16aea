"""Finding the labels of an index in a table's first column."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import PurePath

from epidsl.diagnostics.errors import FileError
from epidsl.io.cells import (
    MEND_DATE,
    Cell,
    Row,
    Rows,
    as_integer,
    has_row_numbers,
    is_header_word,
    is_heading,
    is_number,
    is_text,
    squeeze,
    without_first_column,
)
from epidsl.io.sheets import Sheet, several_sheets
from epidsl.io.text import MEND_UNREADABLE, UNREADABLE

_ADD_HEADER = "head the column of labels with the word 'label'"


def read_labels(sheet: Sheet, index_names: Sequence[str]) -> tuple[str, ...]:
    if len(sheet.titles) > 1:
        raise several_sheets(sheet.name, sheet.titles)
    rows = sheet.rows
    names = _column_names(sheet, index_names)
    if has_row_numbers(rows) and (_is_name(rows[0][1], names) or all(is_text(row[1].text) for row in rows[1:])):
        body = without_first_column(rows[1:])
    elif len(rows[0]) == 1:
        body = rows[_rows_above_list(sheet, names) :]
    else:
        _check_column(sheet, rows[1:], index_names)
        body = rows[1:] if _has_header(sheet, names) else rows
        _check_split(sheet, body, names)
    _check_rows(sheet, body)
    _check_letter_case(sheet, body)
    return tuple(dict.fromkeys(row[0].text for row in body))


def _column_names(sheet: Sheet, index_names: Sequence[str]) -> set[str]:
    stem = squeeze(PurePath(sheet.name).stem)
    singulars = {stem.removesuffix("s"), stem.removesuffix("es"), stem.replace("ies", "y")}
    plurals = {stem + "s", stem + "es", stem.removesuffix("y") + "ies"}
    return {*index_names, *(squeeze(name) for name in index_names if len(name) > 1), stem, *singulars, *plurals}


def _is_name(cell: Cell, names: set[str]) -> bool:
    # Letter case counts for one letter: `A` is a likely label of an index `a`.
    return is_header_word(cell.text) or (squeeze(cell.text) if len(cell.text) > 1 else cell.text) in names


def _heads_integers(rows: Rows) -> bool:
    return len(rows) > 1 and is_heading(rows[0][0].text) and all(as_integer(r[0].text) is not None for r in rows[1:])


def _rows_above_list(sheet: Sheet, names: set[str]) -> int:
    first, *rest = (row[0] for row in sheet.rows)
    if " " in first.text and rest and (_is_name(rest[0], names) or _heads_integers(sheet.rows[1:])):
        return 2
    if _is_name(first, names) or _heads_integers(sheet.rows):
        return 1
    gaps = [below.row - above.row > 1 for above, below in pairwise([first, *rest])]
    if " " in first.text and len(gaps) > 1 and gaps[0] and not any(gaps[1:]):
        raise _unclear(sheet, first, "a title")
    return 0


def _has_header(sheet: Sheet, names: set[str]) -> bool:
    (corner, *top), *body = sheet.rows
    side = [row[0].text for row in body]
    if not corner.text:
        return True
    if any(_heads_numbers(cell, [row[n] for row in body]) for n, cell in enumerate(top, 1)):
        is_square_of_numbers = len(body) == len(top) + 1 and all(map(is_number, side))
        # `child,2000*` is more likely a first row with a faulty number.
        is_like_values = not any(is_heading(cell.text) or cell.text in side for cell in top) and (
            len(top) == 1 or any(is_number(cell.text) for cell in top)
        )
        if (is_square_of_numbers or is_like_values) and not _is_name(corner, names):
            raise _unclear(sheet, corner, "a header")
        return True
    if corner.text in side:
        return False
    is_square_grid = len(top) > 1 and sorted(cell.text for cell in top) == sorted(side)
    if (_is_name(corner, names) and len(corner.text) > 1) or (_heads_integers(sheet.rows) and is_square_grid):
        return True
    has_numbers = any(is_number(cell.text) for cell in top)
    if _is_name(corner, names) and (not has_numbers or _heads_integers(sheet.rows)):
        return True
    if not has_numbers or is_square_grid or _is_name(corner, names) or _heads_integers(sheet.rows):
        raise _unclear(sheet, corner, "a header")
    return False


def _heads_numbers(heading: Cell, column: Sequence[Cell]) -> bool:
    return is_text(heading.text) and 2 * sum(is_number(cell.text) for cell in column) >= max(len(column), 1)


def _check_split(sheet: Sheet, body: Rows, names: set[str]) -> None:
    """Refuse a list of labels that may have been taken for a title and columns."""
    headerless = len(body) == len(sheet.rows)
    title = sheet.title
    if headerless and title and title.row + 1 == body[0][0].row and not _is_name(title, names):
        raise _unclear(sheet, title, "a title")
    if sheet.separator != " " or sheet.first_column_is_quoted or not all(row[-1].text.isdigit() for row in body):
        return
    has_words = any(is_text(cell.text) for row in body for cell in row)
    has_heading = not headerless and not is_number(sheet.rows[0][-1].text)
    repeats = len(sheet.rows[0]) == 2 and len({row[0].text for row in body}) < len(body)
    if has_words and (repeats or not has_heading):
        line = " ".join(cell.text for cell in body[0])
        raise FileError(
            f"{sheet.name}, row {body[0][0].row}: the label could be '{body[0][0].text}' or '{line}'",
            "put the labels in double quotes",
        )


def _check_column(sheet: Sheet, body: Rows, index_names: Sequence[str]) -> None:
    """Refuse a first column of values when the header puts the index over text in another."""
    corner, *top = sheet.rows[0]
    if corner.text in index_names or not all(is_number(row[0].text) for row in body):
        return
    for n, cell in enumerate(top, 1):
        if cell.text in index_names and any(is_text(row[n].text) for row in body):
            cause = f"{sheet.name}, {cell.place}: the column '{cell.text}' is not the first, which holds numbers"
            raise FileError(cause, "move the column of labels to the front")


def _check_letter_case(sheet: Sheet, body: Rows) -> None:
    """`AA` and `Aa` may be two labels, but in a long table all labels then fill equally many rows."""
    if len(set(Counter(row[0].text for row in body).values())) == 1:
        return
    spellings: dict[str, str] = {}
    for cell, *_ in body:
        other = spellings.setdefault(cell.text.casefold(), cell.text)
        if other != cell.text:
            cause = f"{sheet.name}, {cell.place}: '{cell.text}' and '{other}' could be one label or two"
            raise FileError(cause, "spell each label one way")


def _check_rows(sheet: Sheet, body: Rows) -> None:
    if not body:
        raise FileError(f"{sheet.name} has a header but no labels", "write one label a row below it")
    for row in body:
        if not row[0].text:
            raise FileError(f"{sheet.name}, {row[0].place}: the label is missing", "write a label in every row")
        if UNREADABLE in row[0].text:
            raise FileError(f"{sheet.name}, {row[0].place}: the label '{row[0].text}' cannot be read", MEND_UNREADABLE)
        if "date" in (row[0].kind, body[0][0].kind) and "text" in (row[0].kind, body[0][0].kind):
            cell = row[0] if row[0].kind == "date" else body[0][0]
            raise FileError(f"{sheet.name}, {cell.place}: the label is the date {cell.text}", MEND_DATE)
    if _is_footer(body[-1], body[0]):
        last = body[-1][0]
        raise FileError(
            f"{sheet.name}, {last.place}: '{last.text}' could be a label or a footer",
            "delete the row, or give it values and a group's name",
        )


def _is_footer(row: Row, first: Row) -> bool:
    lacks_values = any(is_number(cell.text) for cell in first[1:]) and not any(cell.text for cell in row[1:])
    return lacks_values or squeeze(row[0].text) in ("total", "totals", "grandtotal")


def _unclear(sheet: Sheet, cell: Cell, alternative: str) -> FileError:
    return FileError(f"{sheet.name}, {cell.place}: '{cell.text}' could be a label or {alternative}", _ADD_HEADER)
