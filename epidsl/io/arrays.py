"""Choosing among the layouts of a table, and filling the array."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from epidsl.diagnostics.errors import FileError
from epidsl.io.axes import Axis
from epidsl.io.cells import Cell, NumberReader, is_number
from epidsl.io.layouts import Key, Layout, layouts
from epidsl.io.sheets import Sheet


def read_array(sheet: Sheet, axes: Sequence[Axis]) -> np.ndarray:
    """The array on which all valid layouts agree."""
    readings: list[tuple[Layout, np.ndarray]] = []
    failures: list[tuple[Layout, FileError]] = []
    for layout in layouts(sheet, axes):
        try:
            readings.append((layout, _fill(layout, axes, sheet)))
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


def _fill(layout: Layout, axes: Sequence[Axis], sheet: Sheet) -> np.ndarray:
    positions = [_positions(keys, axis, sheet.name) for keys, axis in zip(layout.keys, axes, strict=True)]
    cells: dict[tuple[int, ...], Cell] = {}
    for cell, *position in zip(layout.entries, *positions, strict=True):
        if (earlier := cells.setdefault(tuple(position), cell)) is not cell:
            cause = f"{sheet.name}, {cell.place}: the entry for {_labels(position, axes)} repeats {earlier.place}"
            raise FileError(cause, "correct the repeated label, or delete one of the two")
    shape = tuple(map(len, axes))
    ordered = []
    for wanted in product(*map(range, shape)):
        if wanted not in cells:
            raise FileError(f"{sheet.name} has no entry for {_labels(wanted, axes)}", "add it, even if it is 0")
        ordered.append(cells[wanted])
    numbers = NumberReader.for_cells(sheet.name, ordered, sheet.separator)
    return np.array([numbers.read(cell) for cell in ordered], dtype=float).reshape(shape)


def _positions(keys: Sequence[Key], axis: Axis, file: str) -> list[int]:
    known = {key: axis.position(key, file) if isinstance(key, Cell) else key for key in dict.fromkeys(keys)}
    return [known[key] for key in keys]


def _likeliest_fault(failures: Sequence[tuple[Layout, FileError]], axes: Sequence[Axis], sheet: Sheet) -> FileError:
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


def _count_misfits(layout: Layout, axes: Sequence[Axis]) -> int:
    unknown_labels = sum(
        isinstance(key, Cell) and not axis.matches(key.text)
        for keys, axis in zip(layout.keys, axes, strict=True)
        for key in set(keys)
    )
    non_numbers = sum(not is_number(cell.text) for cell in layout.entries)
    return unknown_labels + non_numbers + abs(len(layout.entries) - math.prod(map(len, axes)))


def _labels(position: Sequence[int], axes: Sequence[Axis]) -> str:
    return ", ".join(f"{axis.name} = {axis.members[n]}" for n, axis in zip(position, axes, strict=True))


def _long_header(axes: Sequence[Axis]) -> str:
    return ",".join([*(axis.name for axis in axes), "value"])


def _show(array: np.ndarray) -> str:
    return " ".join(np.array2string(array, separator=", ", threshold=25, formatter={"all": "{:g}".format}).split())
