"""The files that `run` writes, each in the form that its ending asks for."""

import os
import sys
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Literal

import numpy as np

from epidsl.diagnostics.errors import UsageError
from epidsl.diagnostics.records import printable
from epidsl.io.atomic import StrPath, check_writable, explained_faults, is_stream, whole_file
from epidsl.io.extras import require
from epidsl.results.ensemble import Ensemble, Floats
from epidsl.results.frames import DATE, dates_at, header, row_blocks, write_netcdf, write_parquet
from epidsl.results.result import Result, ensemble_of
from epidsl.results.summary import STATISTICS, check_level, summary_blocks

Kind = Literal["out", "summary", "plot"]

_STANDARD_OUTPUT = "-"
_ENDINGS = {"out": (".csv", ".parquet", ".nc"), "summary": (".csv",), "plot": (".png", ".svg", ".pdf")}
_LIBRARIES = {".parquet": ("pyarrow.parquet",), ".nc": ("xarray", "h5netcdf", "h5py")}
_BLOCK_CELLS = 1 << 16
# From here on Python writes a float with an exponent.
_LONGEST_WHOLE = 1e16


def check_output(kind: Kind, path: StrPath) -> None:
    """Refuse, before the work starts, a file that could not be written after it."""
    _ending(kind, path)
    if path != _STANDARD_OUTPUT:
        check_writable(path)


def write_runs(result: Result, path: StrPath) -> None:
    write_pieces([ensemble_of(result)], len(result.events), path)


def write_pieces(pieces: Iterable[Ensemble], runs: int, path: StrPath) -> None:
    """Writes so many runs as they come, in order."""
    ending = _ending("out", path)
    if ending == ".csv":
        write_chunks(runs_csv(pieces), path)
        return
    with whole_file(path) as file:
        if ending == ".parquet":
            write_parquet(pieces, file)
        else:
            write_netcdf(pieces, runs, file)


def write_summary(result: Result, path: StrPath, level: float = 0.95) -> None:
    _ending("summary", path)
    check_level(level)
    write_chunks(summary_csv(ensemble_of(result), level), path)


def write_plot(result: Result, path: StrPath, everything: bool = False) -> None:
    """`everything` is for a result whose columns the user has chosen: all of them are drawn."""
    from epidsl.results.plot import draw

    ending = _ending("plot", path)
    ensemble = ensemble_of(result)
    figure = draw(ensemble, ensemble.variables if everything else None)
    with whole_file(path) as file:
        file.write(figure.render(ending.removeprefix(".")))


def _ending(kind: Kind, path: StrPath) -> str:
    """The ending that picks the form, once it is known that this form can be written."""
    endings = _ENDINGS[kind]
    ending = os.path.splitext(path)[1].lower()
    if ".csv" in endings and (path == _STANDARD_OUTPUT or (not ending and is_stream(path))):
        return ".csv"
    if ending not in endings:
        listing = " or ".join(filter(None, [", ".join(endings[:-1]), endings[-1]]))
        dash = ", or - for CSV on standard output" if ".csv" in endings else ""
        raise UsageError(printable(f"--{kind} cannot write '{path}'; give a name that ends in {listing}{dash}"))
    if ending in _LIBRARIES:
        require(f"writing a {ending} file", *_LIBRARIES[ending])
    return ending


def write_chunks(pieces: Iterable[str], path: StrPath) -> None:
    if path != _STANDARD_OUTPUT:
        with whole_file(path) as file:
            file.writelines(piece.encode() for piece in pieces)
        return
    with explained_faults("standard output"):
        sys.stdout.flush()
        # Bytes, where the stream takes them, so that the locale changes neither the encoding nor the line ends.
        if hasattr(sys.stdout, "buffer"):
            sys.stdout.buffer.writelines(piece.encode() for piece in pieces)
        else:
            sys.stdout.writelines(pieces)
        sys.stdout.flush()


def runs_csv(pieces: Iterable[Ensemble]) -> Iterator[str]:
    for piece in pieces:
        if piece.first_run == 0:
            yield ",".join(map(quoted_cell, header(piece))) + f",{DATE}" * (piece.dates is not None) + "\n"
        for block in row_blocks(piece, _BLOCK_CELLS):
            lines = number_lines(np.column_stack(block))
            if piece.dates is not None:
                lines = "".join(map("{},{}\n".format, lines.split(), dates_at(piece, block[1]).astype(str)))
            yield lines


def summary_csv(ensemble: Ensemble, level: float) -> Iterator[str]:
    yield ",".join(["t", "variable", *STATISTICS, *[DATE] * (ensemble.dates is not None)]) + "\n"
    times = number_lines(ensemble.t[:, np.newaxis]).split()
    dates = [""] * len(times) if ensemble.dates is None else [f",{date}" for date in ensemble.dates]
    keys = product(zip(times, dates, strict=True), map(quoted_cell, ensemble.columns))
    for block in summary_blocks(ensemble.values, level):
        rows = zip(number_lines(block).split(), keys, strict=False)
        yield "".join(f"{time},{name},{numbers}{date}\n" for numbers, ((time, date), name) in rows)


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
