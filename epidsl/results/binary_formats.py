"""Runs as Parquet and as NetCDF."""

import math
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from io import FileIO
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from epidsl.io.atomic import is_stream
from epidsl.results import frames
from epidsl.results.ensemble import Ensemble

if TYPE_CHECKING:
    import xarray

_ROW_GROUP_CELLS = 1 << 22
_CHUNK_CELLS = 1 << 16


def write_parquet(pieces: Iterable[Ensemble], file: BinaryIO) -> None:
    import pyarrow
    import pyarrow.parquet

    with ExitStack() as stack:
        for piece in pieces:
            if piece.first_run == 0:
                fields = [(it, pyarrow.int64() if it == "run" else pyarrow.float64()) for it in frames.header(piece)]
                schema = pyarrow.schema(fields, metadata=frames.metadata(piece.provenance))
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(file, schema))
            for run, t, values in frames.row_blocks(piece, _ROW_GROUP_CELLS):
                writer.write_table(pyarrow.table([run, t, *np.ascontiguousarray(values.T)], schema=schema))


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
                dataset = frames.dataset(piece, copy=False)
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
        elif "run" not in array.dims:
            netcdf.create_variable(name, array.dims, data=array.values)
        else:
            packing = {"chunks": _chunks(array.shape), "compression": "gzip", "shuffle": True} if array.size else {}
            netcdf.create_variable(name, array.dims, array.dtype, **packing).attrs.update(array.attrs)


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Whole runs where they are small, so that a chunk is packed once, or twice where two pieces meet."""
    return tuple(max(1, min(size, _CHUNK_CELLS // math.prod(shape[axis + 1 :]))) for axis, size in enumerate(shape))
