"""Reads a large table of numbers without making an object of each cell.

It knows only the regular files that programs write: a grid, with or without labels, or rows of labels and a value. It
gives what the general reader would. For anything else it gives None, and leaves the file to the general reader.
"""

import codecs
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidsl.io.cells import is_heading, is_number, squeeze, tidy
from epidsl.io.layouts import LabelAxis
from epidsl.io.sheets import MOST_CELLS
from epidsl.io.text import UNREADABLE, clean_text

_FEWEST_CELLS = 20_000
# A grid with fewer rows or columns than this could be read in other ways too.
_SHORTEST_SIDE = 10
# This stands for a separator within quotes.
_QUOTED = b"\x01"


@dataclass(frozen=True)
class Grid:
    """The first row and the first column may be labels or numbers, so they are kept as text."""

    corner: str
    top: list[str]
    side: list[str]
    body: np.ndarray
    decimal_mark: str

    def labels(self, _index_names: Sequence[str]) -> tuple[str, ...] | None:
        is_square = sorted(self.top) == sorted(self.side) and (not self.corner or is_heading(self.corner))
        is_plain = is_square and self.corner not in self.side and len(set(self.side)) == len(self.side)
        return _plain_labels(self.side) if is_plain else None

    def values(self, axes: Sequence[LabelAxis], default: float | None) -> np.ndarray | None:
        if len(axes) != 2 or re.split(r" ?[\\/] ?", self.corner)[0] == axes[1].name:
            return None
        down, across = axes
        has_top, has_side = len(self.side) + 1 - len(down), len(self.top) + 1 - len(across)
        if has_top == has_side == 1:
            rows, columns = _positions(self.side, down), _positions(self.top, across)
            if sorted(rows) != list(range(len(down))) or sorted(columns) != list(range(len(across))):
                return None
            return self.body[np.ix_(np.argsort(rows), np.argsort(columns))]
        top, side = [self.corner, *self.top], [self.corner, *self.side]
        if default is not None or not {has_top, has_side} <= {0, 1}:
            return None
        # With labels on one side only, the other side's order is in doubt unless they are in the index's order.
        labels, axis = (top, across) if has_top else (side, down)
        if (has_top or has_side) and _positions(labels, axis) != list(range(len(axis))):
            return None
        try:
            array = self.body if has_side else np.column_stack([self._numbers(self.side), self.body])
            return array if has_top else np.vstack([self._numbers(top[has_side:]), array])
        except ValueError:
            return None

    def _numbers(self, texts: Sequence[str]) -> np.ndarray:
        return _numbers(";".join(texts).encode(), b";", self.decimal_mark, len(texts))


@dataclass(frozen=True)
class LongTable:
    """Each column of labels has its distinct texts in `texts`, and the position of each row's among them in `codes`."""

    header: list[str]
    texts: list[list[str]]
    codes: list[np.ndarray]
    numbers: np.ndarray

    def labels(self, index_names: Sequence[str]) -> tuple[str, ...] | None:
        is_first = bool(self.header) and (self.header[0] in index_names or set(index_names).isdisjoint(self.header))
        return _plain_labels(self.texts[0]) if is_first else None

    def values(self, axes: Sequence[LabelAxis], default: float | None) -> np.ndarray | None:
        names, headings, columns = [axis.name for axis in axes], self.header[:-1], list(range(len(axes)))
        if len(axes) != len(self.texts) or any(axis.matches(text) for axis in axes for text in self.header):
            return None
        if sorted(headings) == sorted(names):
            columns = list(map(headings.index, names))
        elif not set(map(squeeze, names)).isdisjoint(map(squeeze, self.header)):
            return None
        positions = [np.array(_positions(self.texts[column], axis)) for column, axis in zip(columns, axes, strict=True)]
        if any(own.min() < 0 for own in positions):
            return None
        shape = tuple(map(len, axes))
        flat = np.ravel_multi_index([own[self.codes[k]] for own, k in zip(positions, columns, strict=True)], shape)
        if np.bincount(flat).max() > 1 or (default is None and len(flat) < math.prod(shape)):
            return None
        array = np.full(shape, default or 0.0)
        array.flat[flat] = self.numbers
        return array


def read_large(data: bytes) -> Grid | LongTable | None:
    if len(data) < 2 * _FEWEST_CELLS or b"#" in data or _QUOTED in data:
        return None
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n")
    data = data.replace(b"\r\n", b"\n") if b"\r" in data else data
    last = re.sub(rb'"[^"]*"', b"", data[data.rfind(b"\n") + 1 :])
    separator = next((mark for mark in (b"\t", b";", b",") if mark in last), b" ")
    width = last.count(separator) + 1
    if b"\r" in data or not _FEWEST_CELLS <= width * (data.count(b"\n") + 1) <= MOST_CELLS:
        return None
    if b'"' in data:
        pieces = data.split(b'"')
        quoted = b'"'.join(pieces[1::2])
        if len(pieces) % 2 == 0 or b"\n" in quoted:
            return None
        pieces[1::2] = quoted.replace(separator, _QUOTED).split(b'"')
        data = b"".join(pieces)
    try:
        return (_grid if width >= _SHORTEST_SIDE else _long_table)(data, separator, width)
    except ValueError:
        return None


def _grid(data: bytes, separator: bytes, width: int) -> Grid | None:
    first, *lines = data.split(b"\n")
    top, side = _texts(first.split(separator), separator), []
    # R leaves out the corner above row names.
    top = ["", *top] if len(top) == width - 1 and all(map(is_heading, top)) else top
    if len(top) != width or len(lines) < _SHORTEST_SIDE:
        return None
    body, mark = np.empty((len(lines), width - 1)), _decimal_mark(separator)
    for row, line in zip(body, lines, strict=True):
        label, _, numbers = line.partition(separator)
        row[:] = _numbers(numbers, separator, mark, width - 1)
        side.append(label)
    return Grid(top[0], top[1:], _texts(side, separator), body, mark)


def _long_table(data: bytes, separator: bytes, width: int) -> LongTable | None:
    characters = np.frombuffer(data, np.uint8)
    ends = np.append(characters[(characters == ord(separator)) | (characters == ord("\n"))], ord("\n"))
    if (
        width < 3
        or separator == b" "
        or ((ends.reshape(-1, width) == ord("\n")) != (np.arange(width) == width - 1)).any()
    ):
        return None
    cells = data.replace(b"\n", separator).split(separator)
    header = _texts(cells[:width], separator)
    header = [] if is_number(header[-1]) else header
    *columns, values = (cells[len(header) + column :: width] for column in range(width))
    # R and pandas number the rows in a first column without a heading.
    if header and not header[0] and width > 3 and (first := int(columns[0][0])) in (0, 1):
        header = header[1:] if list(map(int, columns.pop(0))) == list(range(first, first + len(values))) else header
    if not all(map(is_heading, header)):
        return None
    distinct = [{cell: code for code, cell in enumerate(dict.fromkeys(column))} for column in columns]
    codes = [np.fromiter(map(own.__getitem__, column), int) for own, column in zip(distinct, columns, strict=True)]
    numbers = _numbers(separator.join(values), separator, _decimal_mark(separator), len(values))
    return LongTable(header, [_texts(list(own), separator) for own in distinct], codes, numbers)


def _decimal_mark(separator: bytes) -> str:
    return "," if separator == b";" else "."


def _numbers(text: bytes, separator: bytes, decimal_mark: str, count: int) -> np.ndarray:
    """Raises `ValueError` unless there are so many plain, finite numbers."""
    # The general reader refuses `012`, which may be the end of a number that was split.
    is_odd = (
        b"_" in text or re.search(separator + rb"0\d\d", separator + text) or (decimal_mark == "," and b"." in text)
    )
    cells = (text.replace(b",", b".") if decimal_mark == "," else text).split(separator)
    numbers = np.fromiter(map(float, cells), float, len(cells))
    if is_odd or len(cells) != count or not np.isfinite(numbers).all():
        raise ValueError
    return numbers


def _texts(cells: Sequence[bytes], separator: bytes) -> list[str]:
    return [tidy(clean_text(cell.replace(_QUOTED, separator).decode())) for cell in cells]


def _positions(texts: Sequence[str], axis: LabelAxis) -> list[int]:
    """-1 for a text that is not the label of exactly one member."""
    return [found[0] if len(found := axis.matches(text)) == 1 else -1 for text in texts]


def _plain_labels(texts: Sequence[str]) -> tuple[str, ...] | None:
    """None if the general reader might have a doubt about any of them."""
    is_doubtful = len({text.casefold() for text in texts}) < len(texts) or "total" in squeeze(texts[-1])
    return None if is_doubtful or any(not text or UNREADABLE in text for text in texts) else tuple(texts)
