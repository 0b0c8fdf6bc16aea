"""Reads an array from a table. Every layout that fits the cells is tried, and the valid ones must agree."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile, product

import numpy as np

from epidsl.diagnostics.errors import FileError
from epidsl.io.cells import (
    MEND_DATE,
    Cell,
    NumberReader,
    Row,
    Rows,
    as_integer,
    has_row_numbers,
    is_header_word,
    is_heading,
    is_number,
    is_text,
    plain_dashes,
    shortlist,
    tidy,
    without_first_column,
    without_notes,
)
from epidsl.io.sheets import Sheet

# Where an entry lies on an axis: the cell with its label, or its position.
Key = Cell | int


def _folded(text: str) -> str:
    return plain_dashes(text).replace("’", "'").casefold()


def _as_r_name(text: str) -> str:
    """What R's `make.names` turns a column label into: `0-4` becomes `X0.4`."""
    return re.sub(r"[^\w.]", ".", text if re.match(r"[^\W\d_]|\.(?!\d)", text) else "X" + text)


_Key = Callable[[str], Hashable]
# From strict to loose: how to key a member, and how to key the file's text.
_SPELLINGS: tuple[tuple[_Key, _Key], ...] = (
    (str, str),
    (_folded, _folded),
    (as_integer, as_integer),
    (_as_r_name, str),
)


class LabelAxis:
    """An index and its members."""

    def __init__(self, name: str, members: Sequence[int | str]) -> None:
        self.name = name
        self.members = tuple(tidy(str(member)) for member in members)
        self._lookups: list[tuple[_Key, dict[Hashable, list[int]]]] = []
        for member_key, text_key in _SPELLINGS:
            positions = defaultdict(list)
            for position, member in enumerate(self.members):
                if (key := member_key(member)) is not None:
                    positions[key].append(position)
            self._lookups.append((text_key, positions))

    def __len__(self) -> int:
        return len(self.members)

    def matches(self, text: str) -> list[int]:
        """The positions of the members that the text spells, by the strictest rule that finds any."""
        for text_key, positions in self._lookups:
            if found := positions.get(text_key(text)):
                return found
        return []

    def position(self, cell: Cell, file: str) -> int:
        found = self.matches(cell.text)
        if len(found) == 1:
            return found[0]
        if found:
            options = " or ".join(f"'{self.members[position]}'" for position in found)
            raise FileError(f"{file}, {cell.location}: '{cell.text}' could be {options}", "write the label exactly")
        cause = f"'{cell.text}' is not a label of the index {self.name}" if cell.text else "the label is missing"
        fix = MEND_DATE if cell.kind == "date" else f"write one of {shortlist(self.members)}"
        raise FileError(f"{file}, {cell.location}: {cause}", fix)


@dataclass(frozen=True)
class ArrayLayout:
    """One reading of a file. `keys` holds, for each axis, the key of every entry."""

    description: str
    entries: Sequence[Cell]
    keys: Sequence[Sequence[Key]]


def layouts(sheet: Sheet, axes: Sequence[LabelAxis]) -> Iterator[ArrayLayout]:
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


def _with_commented_header(sheet: Sheet, axes: Sequence[LabelAxis]) -> Rows:
    header, rows = sheet.comment, sheet.rows
    if not axes or not header or not is_number(rows[0][-1].text):
        return rows
    names_indices = len(header) > 2 and None not in _named_columns(header, axes)
    names_columns = all(axes[-1].matches(cell.text) for cell in header[-len(axes[-1]) :])
    if names_columns and len(header) == len(rows[0]) - 1 == len(axes[-1]):
        header = (header[0]._replace(text=""), *header)
    return (header, *rows) if len(header) == len(rows[0]) > 1 and (names_indices or names_columns) else rows


def _bears_index_name(cell: Cell, axes: Sequence[LabelAxis]) -> bool:
    return any(cell.text.casefold() == axis.name.casefold() for axis in axes)


def _single_number(rows: Rows) -> Iterator[ArrayLayout]:
    *others, last = (cell for row in rows for cell in row)
    if len(rows[0]) <= 2 and all(is_heading(cell.text) or not cell.text for cell in others):
        yield ArrayLayout("a single number", [last], [])


def _grids_or_lists(rows: Rows, axes: Sequence[LabelAxis], sheet: Sheet) -> Iterator[ArrayLayout]:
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
                yield ArrayLayout(f"a grid with {axes[1].name} down the rows", grid.entries, grid.keys[::-1])


def _unlabelled_list(rows: Rows, axis: LabelAxis, description: str) -> Iterator[ArrayLayout]:
    entries = list(dropwhile(lambda cell: is_heading(cell.text), (row[0] for row in rows)))
    if len(rows[0]) == 1 and len(entries) == len(axis):
        yield ArrayLayout(description, entries, [range(len(axis))])


def _decimal_comma_list(sheet: Sheet, axis: LabelAxis) -> Iterator[ArrayLayout]:
    """Below a lone heading, `1,5` may be one number, since a file of one column has no semicolon to show that."""
    if sheet.separator != "," or not sheet.title or len(sheet.rows) != len(axis) or len(sheet.rows[0]) != 2:
        return
    entries = [left._replace(text=f"{left.text},{right.text}".rstrip(",")) for left, right in sheet.rows]
    if all(is_number(cell.text) for cell in entries):
        yield ArrayLayout("a column of values with decimal commas", entries, [range(len(axis))])


def _long(rows: Rows, axes: Sequence[LabelAxis], file: str, description: str) -> Iterator[ArrayLayout]:
    if len(rows[0]) != len(axes) + 1:
        return
    columns = list(range(len(axes)))
    if _is_long_header(rows[0], axes):
        columns, rows = _index_columns(rows[0], axes, file), rows[1:]
    (value_column,) = set(range(len(axes) + 1)).difference(columns)
    keys = [[row[column] for row in rows] for column in columns]
    if all(map(_may_be_labels, keys, axes)):
        yield ArrayLayout(description, [row[value_column] for row in rows], keys)


def _is_long_header(row: Row, axes: Sequence[LabelAxis]) -> bool:
    *keys, value = row
    if all(axis.matches(cell.text) for cell, axis in zip(keys, axes, strict=True)):
        # Labels may be spelled like the indices, but only a header has text in place of the value.
        return is_heading(value.text) and None not in _named_columns(row, axes)
    keys_are_names = all(not cell.text or _bears_index_name(cell, axes) or is_header_word(cell.text) for cell in keys)
    return keys_are_names or (is_text(value.text) and not any(is_number(cell.text) for cell in keys))


def _named_columns(header: Row, axes: Sequence[LabelAxis]) -> list[int | None]:
    """For each index, the one column that bears its name."""
    names = [axis.name for axis in axes]
    texts = [cell.text for cell in header]
    if not set(names) <= set(texts):
        names, texts = [name.casefold() for name in names], [text.casefold() for text in texts]
    return [texts.index(name) if texts.count(name) == names.count(name) == 1 else None for name in names]


def _index_columns(header: Row, axes: Sequence[LabelAxis], file: str) -> list[int]:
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


def _may_be_labels(cells: Sequence[Cell], axis: LabelAxis) -> bool:
    return any(axis.matches(cell.text) or is_text(cell.text) for cell in cells)


def _grids(rows: Rows, down: LabelAxis, across: LabelAxis) -> Iterator[ArrayLayout]:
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


def _implied_orders(
    bare: LabelAxis, labelled: LabelAxis, labels: Sequence[Cell]
) -> Iterator[tuple[str, Sequence[Key]]]:
    """The unlabelled side of a square grid may follow the index or the labels of the other side."""
    yield f", {bare.name} in its declared order", range(len(bare))
    if set(bare.members) == set(labelled.members) and len(labels) == len(bare):
        yield f", {bare.name} in the order of those labels", labels


def _grid(description: str, body: Rows, down: Sequence[Key], across: Sequence[Key]) -> ArrayLayout:
    entries = [cell for row in body for cell in row]
    return ArrayLayout(description, entries, [[key for key in down for _ in across], list(across) * len(down)])


def read_array(sheet: Sheet, axes: Sequence[LabelAxis], default: float | None = None) -> np.ndarray:
    """The array on which all valid layouts agree. `default` fills the members that the file leaves out."""
    readings: list[tuple[ArrayLayout, np.ndarray]] = []
    failures: list[tuple[ArrayLayout, FileError]] = []
    for layout in layouts(sheet, axes):
        try:
            readings.append((layout, fill(layout, axes, sheet, default)))
        except FileError as error:
            failures.append((layout, error))
    if not readings:
        raise _likeliest_fault(failures, axes, sheet)
    (layout, array), *others = readings
    for other_layout, other_array in others:
        if not np.array_equal(array, other_array):
            raise FileError(
                f"{sheet.name} can be read as {layout.description}, giving {_show(array)}, "
                f"or as {other_layout.description}, giving {_show(other_array)}",
                f"write it as rows of labels and a value below the header {_long_header(axes)}",
            )
    return array


def fill(layout: ArrayLayout, axes: Sequence[LabelAxis], sheet: Sheet, default: float | None) -> np.ndarray:
    positions = [_positions(keys, axis, sheet.name) for keys, axis in zip(layout.keys, axes, strict=True)]
    cells: dict[tuple[int, ...], Cell] = {}
    for cell, *position in zip(layout.entries, *positions, strict=True):
        if (earlier := cells.setdefault(tuple(position), cell)) is not cell:
            cause = f"{sheet.name}, {cell.location}: the entry for {_labels(position, axes)} repeats {earlier.location}"
            raise FileError(cause, "correct the repeated label, or delete one of the two")
    shape = tuple(map(len, axes))
    if default is None and len(cells) < math.prod(shape):
        absent = next(wanted for wanted in product(*map(range, shape)) if wanted not in cells)
        raise FileError(
            f"{sheet.name} has no entry for {_labels(absent, axes)}", "add it, or give table(…) a default=0"
        )
    numbers, array = NumberReader.for_cells(sheet.name, cells.values(), sheet.separator), np.full(shape, default or 0.0)
    for where, cell in sorted(cells.items()):
        array[where] = numbers.read(cell)
    return array


def _positions(keys: Sequence[Key], axis: LabelAxis, file: str) -> list[int]:
    known = {key: axis.position(key, file) if isinstance(key, Cell) else key for key in dict.fromkeys(keys)}
    return [known[key] for key in keys]


def _likeliest_fault(
    failures: Sequence[tuple[ArrayLayout, FileError]], axes: Sequence[LabelAxis], sheet: Sheet
) -> FileError:
    """The fault of the layout that is nearest to valid; bare numbers that fit none have the wrong shape."""
    if failures:
        layout, error = min(failures, key=lambda failure: _count_misfits(failure[0], axes))
        bare_numbers = all(is_number(cell.text) for row in sheet.rows for cell in row)
        if not bare_numbers or 2 * _count_misfits(layout, axes) <= math.prod(map(len, axes)):
            return error
    found = f"{sheet.name} has {len(sheet.rows)} × {len(sheet.rows[0])} cells (rows × columns)"
    if not axes:
        return FileError(f"{found}, but a param without an index takes one number", "leave one, with a decimal point")
    needed = " × ".join(str(len(axis)) for axis in axes)
    other_form = {1: "one column of values, or ", 2: "a grid of that shape, or "}.get(len(axes), "")
    return FileError(
        f"{found}, which does not fit the {needed} values of [{', '.join(axis.name for axis in axes)}]",
        f"write {other_form}the columns {_long_header(axes)}",
    )


def _count_misfits(layout: ArrayLayout, axes: Sequence[LabelAxis]) -> int:
    unknown_labels = sum(
        isinstance(key, Cell) and not axis.matches(key.text)
        for keys, axis in zip(layout.keys, axes, strict=True)
        for key in set(keys)
    )
    non_numbers = sum(not is_number(cell.text) for cell in layout.entries)
    return unknown_labels + non_numbers + abs(len(layout.entries) - math.prod(map(len, axes)))


def _labels(position: Sequence[int], axes: Sequence[LabelAxis]) -> str:
    return ", ".join(f"{axis.name} = {axis.members[n]}" for n, axis in zip(position, axes, strict=True))


def _long_header(axes: Sequence[LabelAxis]) -> str:
    return ",".join([*(axis.name for axis in axes), "value"])


def _show(array: np.ndarray) -> str:
    return " ".join(np.array2string(array, separator=", ", threshold=25, formatter={"all": "{:g}".format}).split())
