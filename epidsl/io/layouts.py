"""The ways in which a rectangle of cells can lay out an array."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile

from epidsl.diagnostics.errors import FileError
from epidsl.io.axes import Axis
from epidsl.io.cells import (
    Cell,
    Row,
    Rows,
    as_integer,
    has_row_numbers,
    is_header_word,
    is_heading,
    is_number,
    is_text,
    without_first_column,
    without_notes,
)
from epidsl.io.sheets import Sheet

# Where an entry lies on an axis: the cell with its label, or its position.
Key = Cell | int


@dataclass(frozen=True)
class Layout:
    """One reading of a file. `keys` holds, for each axis, the key of every entry."""

    description: str
    entries: Sequence[Cell]
    keys: Sequence[Sequence[Key]]


def layouts(sheet: Sheet, axes: Sequence[Axis]) -> Iterator[Layout]:
    """Every layout that the shape of the sheet allows; its labels and numbers may yet prove one wrong."""
    rows = _with_commented_header(sheet, axes)
    if not axes:
        yield from _single_number(rows)
        return
    if not _bears_index_name(rows[0][-1], axes):
        rows = without_notes(rows)
    yield from _long(rows, axes, sheet.name, "a column of labels for each index and one of values")
    yield from _grids_or_lists(rows, axes, sheet)
    if has_row_numbers(rows):
        rows = without_first_column(rows)
        yield from _long(rows, axes, sheet.name, "row numbers, labels and values")
        # On an axis of integers the numbers are labels, whether or not they are the right ones.
        if all(as_integer(member) is None for member in axes[0].members):
            yield from _grids_or_lists(rows, axes, sheet)


def _with_commented_header(sheet: Sheet, axes: Sequence[Axis]) -> Rows:
    header, rows = sheet.comment, sheet.rows
    if not axes or not header or not is_number(rows[0][-1].text):
        return rows
    names_indices = len(header) > 2 and None not in _named_columns(header, axes)
    names_columns = all(axes[-1].matches(cell.text) for cell in header[-len(axes[-1]) :])
    if names_columns and len(header) == len(rows[0]) - 1 == len(axes[-1]):
        header = (header[0]._replace(text=""), *header)
    return (header, *rows) if len(header) == len(rows[0]) > 1 and (names_indices or names_columns) else rows


def _bears_index_name(cell: Cell, axes: Sequence[Axis]) -> bool:
    return any(cell.text.casefold() == axis.name.casefold() for axis in axes)


def _single_number(rows: Rows) -> Iterator[Layout]:
    *others, last = (cell for row in rows for cell in row)
    if len(rows[0]) <= 2 and all(is_heading(cell.text) or not cell.text for cell in others):
        yield Layout("a single number", [last], [])


def _grids_or_lists(rows: Rows, axes: Sequence[Axis], sheet: Sheet) -> Iterator[Layout]:
    if len(axes) == 1:
        columns = tuple(zip(*rows, strict=True))
        yield from _long(columns, axes, sheet.name, "a row of labels above a row of values")
        yield from _unlabelled_list(rows, axes[0], "a column of values")
        if len(axes[0]) > 1:
            yield from _unlabelled_list(columns, axes[0], "a row of values")
        yield from _decimal_comma_list(sheet, axes[0])
    elif len(axes) == 2:
        yield from _grids(rows, axes[0], axes[1])
        if re.split(r" ?[\\/] ?", rows[0][0].text)[0] == axes[1].name != axes[0].name:
            for grid in _grids(rows, axes[1], axes[0]):
                yield Layout(f"a grid with {axes[1].name} down the rows", grid.entries, grid.keys[::-1])


def _unlabelled_list(rows: Rows, axis: Axis, description: str) -> Iterator[Layout]:
    entries = list(dropwhile(lambda cell: is_heading(cell.text), (row[0] for row in rows)))
    if len(rows[0]) == 1 and len(entries) == len(axis):
        yield Layout(description, entries, [range(len(axis))])


def _decimal_comma_list(sheet: Sheet, axis: Axis) -> Iterator[Layout]:
    """Below a lone heading, `1,5` may be one number: a file of one column has no semicolon to show it."""
    if sheet.separator != "," or not sheet.title or len(sheet.rows) != len(axis) or len(sheet.rows[0]) != 2:
        return
    entries = [left._replace(text=f"{left.text},{right.text}".rstrip(",")) for left, right in sheet.rows]
    if all(is_number(cell.text) for cell in entries):
        yield Layout("a column of values with decimal commas", entries, [range(len(axis))])


def _long(rows: Rows, axes: Sequence[Axis], file: str, description: str) -> Iterator[Layout]:
    if len(rows[0]) != len(axes) + 1:
        return
    columns = list(range(len(axes)))
    if _is_long_header(rows[0], axes):
        columns, rows = _index_columns(rows[0], axes, file), rows[1:]
    (value_column,) = set(range(len(axes) + 1)).difference(columns)
    keys = [[row[column] for row in rows] for column in columns]
    if all(map(_may_be_labels, keys, axes)):
        yield Layout(description, [row[value_column] for row in rows], keys)


def _is_long_header(row: Row, axes: Sequence[Axis]) -> bool:
    *keys, value = row
    if all(axis.matches(cell.text) for cell, axis in zip(keys, axes, strict=True)):
        # Labels may be spelled like the indices, but only a header has text in place of the value.
        return is_heading(value.text) and None not in _named_columns(row, axes)
    keys_are_names = all(not cell.text or _bears_index_name(cell, axes) or is_header_word(cell.text) for cell in keys)
    return keys_are_names or (is_text(value.text) and not any(is_number(cell.text) for cell in keys))


def _named_columns(header: Row, axes: Sequence[Axis]) -> list[int | None]:
    """For each index, the one column that bears its name."""
    names = [axis.name for axis in axes]
    texts = [cell.text for cell in header]
    if not set(names) <= set(texts):
        names, texts = [name.casefold() for name in names], [text.casefold() for text in texts]
    return [texts.index(name) if texts.count(name) == names.count(name) == 1 else None for name in names]


def _index_columns(header: Row, axes: Sequence[Axis], file: str) -> list[int]:
    named = _named_columns(header, axes)
    found = [column for column in named if column is not None]
    # `age,n` heads labels and counts even where the index is called n.
    if len(found) == len(axes) and (len(axes) > 1 or found == [0]):
        return found
    out_of_order = any(column not in (None, usual, len(axes)) for usual, column in enumerate(named))
    heads_grid = any(axis.matches(header[-1].text) for axis in axes)
    if out_of_order and not heads_grid:
        raise FileError(
            f"{file}, row {header[0].row}: the header '{', '.join(cell.text for cell in header)}' names only some "
            "indices, and not in their order",
            f"head the columns of labels {', '.join(axis.name for axis in axes)}, in any order",
        )
    return list(range(len(axes)))


def _may_be_labels(cells: Sequence[Cell], axis: Axis) -> bool:
    return any(axis.matches(cell.text) or is_text(cell.text) for cell in cells)


def _grids(rows: Rows, down: Axis, across: Axis) -> Iterator[Layout]:
    top, side = rows[0], [row[0] for row in rows]
    if _may_be_labels(side[1:], down) and _may_be_labels(top[1:], across):
        yield _grid("a grid with row and column labels", without_first_column(rows[1:]), side[1:], top[1:])
    if len(top) == len(across) + 1 and _may_be_labels(side, down):
        for description, order in _implied_orders(across, down, side):
            yield _grid(f"a grid with row labels{description}", without_first_column(rows), side, order)
    if len(rows) == len(down) + 1 and _may_be_labels(top, across):
        for description, order in _implied_orders(down, across, top):
            yield _grid(f"a grid with column labels{description}", rows[1:], order, top)
    if (len(rows), len(top)) == (len(down), len(across)):
        yield _grid("a grid without labels", rows, range(len(down)), range(len(across)))


def _implied_orders(bare: Axis, labelled: Axis, labels: Sequence[Cell]) -> Iterator[tuple[str, Sequence[Key]]]:
    """The unlabelled side of a square grid may follow the index or the labels of the other side."""
    yield f", {bare.name} in its declared order", range(len(bare))
    if set(bare.members) == set(labelled.members) and len(labels) == len(bare):
        yield f", {bare.name} in the order of those labels", labels


def _grid(description: str, body: Rows, down: Sequence[Key], across: Sequence[Key]) -> Layout:
    entries = [cell for row in body for cell in row]
    return Layout(description, entries, [[key for key in down for _ in across], list(across) * len(down)])
