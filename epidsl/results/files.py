"""The files that `run` writes, each in the form that its ending asks for."""

import os
import sys
from collections.abc import Iterable
from typing import Literal

from epidsl.diagnostics.errors import UsageError
from epidsl.diagnostics.records import printable
from epidsl.io.atomic import StrPath, check_writable, explained_faults, is_stream, whole_file
from epidsl.io.extras import require
from epidsl.results.binary_formats import write_netcdf, write_parquet
from epidsl.results.csv_text import runs_csv, summary_csv
from epidsl.results.ensemble import Ensemble
from epidsl.results.result import Result, ensemble_of
from epidsl.results.summary import check_level

Kind = Literal["out", "summary", "plot"]

_STANDARD_OUTPUT = "-"
_ENDINGS = {"out": (".csv", ".parquet", ".nc"), "summary": (".csv",), "plot": (".png", ".svg", ".pdf")}
_LIBRARIES = {".parquet": ("pyarrow.parquet",), ".nc": ("xarray", "h5netcdf", "h5py")}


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
