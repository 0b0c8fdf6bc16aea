"""Runs as flat tables, as pandas and xarray objects, and as Parquet and NetCDF files."""

import math
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from io import FileIO
from itertools import count
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from epidsl._version import __version__
from epidsl.diagnostics.records import printable
from epidsl.io.atomic import is_stream
from epidsl.io.extras import require
from epidsl.results.columns import Variable
from epidsl.results.ensemble import Ensemble, Floats, Provenance
from epidsl.results.summary import STATISTICS, check_level, summary_blocks
from epidsl.syntax.spelling import Subscript

if TYPE_CHECKING:
    import pandas
    import xarray

_KEYS = ("run", "t")
DATE = "date"

_ROW_GROUP_CELLS = 1 << 22
_CHUNK_CELLS = 1 << 16


def header(ensemble: Ensemble) -> list[str]:
    """The names of the columns of numbers. A model with dates has `DATE` after these."""
    return [*_KEYS, *(_apart_from_keys(name, own, ensemble) for own in ensemble.variables for name in own.columns)]


def dates_at(ensemble: Ensemble, times: Floats) -> NDArray[np.datetime64]:
    assert ensemble.dates is not None
    return ensemble.dates[ensemble.t.searchsorted(times)]


def row_blocks(ensemble: Ensemble, cells: int) -> Iterator[tuple[NDArray[np.int64], Floats, Floats]]:
    """The run, the time and the values of the flat table's rows, in blocks of about so many cells."""
    runs, times, columns = ensemble.values.shape
    rows = ensemble.values.reshape(runs * times, columns)
    step = max(1, cells // (len(_KEYS) + columns))
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        run, moment = np.divmod(np.arange(start, start + len(block)), times)
        yield ensemble.first_run + run, ensemble.t[moment], block


def metadata(provenance: Provenance) -> dict[str, str]:
    """All as text, since a seed may be too large for any integer that a file format has."""
    entries = {
        "title": provenance.title,
        "time_unit": provenance.unit,
        "method": provenance.method,
        "seed": str(provenance.seed),
        "scenario": provenance.scenario,
        "settings": "; ".join(provenance.settings),
        "epidsl_version": __version__,
    }
    return {key: printable(text) for key, text in entries.items() if text}


def runs_frame(ensemble: Ensemble) -> "pandas.DataFrame":
    pandas = require("to_pandas()", "pandas")
    runs, times, columns = ensemble.values.shape
    rows = ensemble.values.reshape(runs * times, columns)
    frame = pandas.DataFrame(rows, columns=header(ensemble)[len(_KEYS) :], copy=True)
    frame.insert(0, "run", np.repeat(np.arange(runs), times))
    frame.insert(1, "t", np.tile(ensemble.t, runs))
    return _with_dates(frame, ensemble)


def _with_dates(frame: "pandas.DataFrame", ensemble: Ensemble) -> "pandas.DataFrame":
    if ensemble.dates is not None:
        frame[DATE] = dates_at(ensemble, frame["t"].to_numpy())
    return frame


def summary_frame(ensemble: Ensemble, level: float) -> "pandas.DataFrame":
    check_level(level)
    pandas = require("summary()", "pandas")
    rows = np.concatenate([np.empty((0, len(STATISTICS))), *summary_blocks(ensemble.values, level)])
    frame = pandas.DataFrame(rows, columns=STATISTICS)
    frame.insert(0, "t", np.repeat(ensemble.t, len(ensemble.columns)))
    frame.insert(1, "variable", list(ensemble.columns) * len(ensemble.t))
    return _with_dates(frame, ensemble)


def to_dataset(ensemble: Ensemble, copy: bool = True) -> "xarray.Dataset":
    xarray = require("to_xarray()", "xarray")
    taken = {*_keys(ensemble), *(variable.name for variable in ensemble.variables)}
    axes: dict[str, tuple[Subscript, ...]] = {}
    arrays = {}
    for variable in ensemble.variables:
        dimensions = list(_KEYS)
        for index, axis in zip(variable.indices, variable.axes, strict=True):
            free = (name for name in _numbered(index) if name not in taken and name not in dimensions)
            dimensions.append(next(name for name in free if axes.setdefault(name, axis) == axis))
        contents = np.array(ensemble.array(variable), copy=copy or None)
        arrays[_apart_from_keys(variable.name, variable, ensemble)] = (dimensions, contents, {"kind": variable.kind})
    coordinates = {"run": ensemble.first_run + np.arange(ensemble.runs), "t": ensemble.t.copy()}
    coordinates |= {name: np.array(axis) for name, axis in axes.items()}
    dataset = xarray.Dataset(arrays, coordinates, metadata(ensemble.provenance))
    return dataset if ensemble.dates is None else dataset.assign_coords({DATE: ("t", ensemble.dates.astype("M8[s]"))})


def _keys(ensemble: Ensemble) -> tuple[str, ...]:
    return (*_KEYS, DATE) if ensemble.provenance.calendar else _KEYS


def _apart_from_keys(name: str, variable: Variable, ensemble: Ensemble) -> str:
    """A model may call something `run`. It becomes `run (observable)` or the like, which no model can declare."""
    return f"{name} ({variable.kind})" if name in _keys(ensemble) else name


def _numbered(index: str) -> Iterator[str]:
    """Names for a dimension, which may not share one with a variable or with another dimension of its array."""
    yield index
    yield from (f"{index}_{number}" for number in count(2))


def write_parquet(pieces: Iterable[Ensemble], file: BinaryIO) -> None:
    import pyarrow
    import pyarrow.parquet

    with ExitStack() as stack:
        for piece in pieces:
            if piece.first_run == 0:
                fields = [(name, pyarrow.int64() if name == "run" else pyarrow.float64()) for name in header(piece)]
                fields += [] if piece.dates is None else [(DATE, pyarrow.date32())]
                schema = pyarrow.schema(fields, metadata=metadata(piece.provenance))
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(file, schema))
            for run, t, values in row_blocks(piece, _ROW_GROUP_CELLS):
                dates = [] if piece.dates is None else [dates_at(piece, t)]
                writer.write_table(pyarrow.table([run, t, *np.ascontiguousarray(values.T), *dates], schema=schema))


def write_netcdf(pieces: Iterable[Ensemble], runs: int, file: BinaryIO) -> None:
    """HDF5 seeks and reads what it has written, so a pipe gets a copy of a finished file."""
    if not is_stream(file.name):
        with _PatientFile(file.name, "r+") as image:
            _fill_netcdf(pieces, runs, image)
        return
    with tempfile.TemporaryFile() as spool, _PatientFile(spool.fileno(), "r+", closefd=False) as image:
        _fill_netcdf(pieces, runs, image)
        image.seek(0)
        shutil.copyfileobj(image, file)


class _PatientFile(FileIO):
    """Keeps a failed write from HDF5, which does not recover from one, until `check` is called."""

    _fault: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._fault:
                rest = rest[super().write(rest) :]
        except OSError as fault:
            self._fault = fault
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as fault:
            self._fault = self._fault or fault
            return size or 0

    def check(self) -> None:
        if self._fault:
            raise self._fault


def _fill_netcdf(pieces: Iterable[Ensemble], runs: int, image: _PatientFile) -> None:
    import h5netcdf  # type: ignore[import-untyped]

    try:
        with h5netcdf.File(image, "w") as netcdf:
            for piece in pieces:
                dataset = to_dataset(piece, copy=False)
                if piece.first_run == 0:
                    _declare(netcdf, dataset, runs)
                for name, array in dataset.variables.items():
                    if "run" in array.dims and array.size:
                        netcdf[name][piece.first_run : piece.first_run + piece.runs] = array.values
                image.check()
    finally:
        image.check()


def _declare(netcdf: Any, dataset: "xarray.Dataset", runs: int) -> None:
    import h5py  # type: ignore[import-untyped]

    netcdf.attrs.update(dataset.attrs)
    netcdf.dimensions = {**dataset.sizes, "run": runs}
    for name, array in dataset.variables.items():
        if array.dtype.kind in "UO":
            netcdf.create_variable(name, array.dims, h5py.string_dtype(), data=array.values.astype(object))
        elif array.dtype.kind == "M":
            days = netcdf.create_variable(name, array.dims, data=array.values.astype("M8[D]").astype(np.int64))
            days.attrs.update(units="days since 1970-01-01", calendar="proleptic_gregorian")
            netcdf.attrs["coordinates"] = name
        elif "run" not in array.dims:
            netcdf.create_variable(name, array.dims, data=array.values)
        else:
            packing = {"chunks": _chunks(array.shape), "compression": "gzip", "shuffle": True} if array.size else {}
            netcdf.create_variable(name, array.dims, array.dtype, **packing).attrs.update(array.attrs)


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Whole runs where they are small, so that a chunk is packed once, or twice where two pieces meet."""
    return tuple(max(1, min(size, _CHUNK_CELLS // math.prod(shape[axis + 1 :]))) for axis, size in enumerate(shape))
