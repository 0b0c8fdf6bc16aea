"""Runs and summaries as CSV, piece by piece."""

from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np

from epidsl.results.ensemble import Ensemble, Floats
from epidsl.results.frames import header, row_blocks
from epidsl.results.summary import STATISTICS, summary_blocks

_BLOCK_CELLS = 1 << 16
# From here on Python writes a float with an exponent.
_LONGEST_WHOLE = 1e16


def runs_csv(pieces: Iterable[Ensemble]) -> Iterator[str]:
    for piece in pieces:
        if piece.first_run == 0:
            yield ",".join(map(quoted_cell, header(piece))) + "\n"
        for block in row_blocks(piece, _BLOCK_CELLS):
            yield number_lines(np.column_stack(block))


def summary_csv(ensemble: Ensemble, level: float) -> Iterator[str]:
    yield ",".join(["t", "variable", *STATISTICS]) + "\n"
    keys = product(number_lines(ensemble.t[:, np.newaxis]).split(), map(quoted_cell, ensemble.columns))
    for block in summary_blocks(ensemble.values, level):
        rows = zip(number_lines(block).split(), keys, strict=False)
        yield "".join(f"{time},{name},{numbers}\n" for numbers, (time, name) in rows)


def quoted_cell(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


def number_lines(rows: Floats) -> str:
    """Each number in the shortest form that reads back exactly. One `%` for a whole block beats a loop severalfold."""
    rows = rows + 0.0  # No negative zeros.
    whole = ((rows == np.floor(rows)) & (np.abs(rows) < _LONGEST_WHOLE)).all(axis=0)
    cells = np.empty(rows.shape, object)
    cells[:, whole] = rows[:, whole].astype(np.int64)
    cells[:, ~whole] = rows[:, ~whole]
    line = ",".join(np.where(whole, "%d", "%r").tolist()) + "\n"
    text = (line * len(rows)) % tuple(cells.ravel().tolist())
    return text.replace(".0,", ",").replace(".0\n", "\n")
