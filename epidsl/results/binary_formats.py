"""Runs as Parquet and as NetCDF."""

from io import BytesIO
from typing import BinaryIO

import numpy as np

from epidsl.results import frames
from epidsl.results.ensemble import Ensemble

_ROW_GROUP_CELLS = 1 << 22


def write_parquet(ensemble: Ensemble, file: BinaryIO) -> None:
    import pyarrow
    import pyarrow.parquet

    fields = [(name, pyarrow.int64() if name == "run" else pyarrow.float64()) for name in frames.header(ensemble)]
    schema = pyarrow.schema(fields, metadata=frames.metadata(ensemble.provenance))
    with pyarrow.parquet.ParquetWriter(file, schema) as writer:
        for run, t, values in frames.row_blocks(ensemble, _ROW_GROUP_CELLS):
            writer.write_table(pyarrow.table([run, t, *np.ascontiguousarray(values.T)], schema=schema))


def write_netcdf(ensemble: Ensemble, file: BinaryIO) -> None:
    import h5netcdf  # type: ignore[import-untyped]
    import h5py  # type: ignore[import-untyped]

    dataset = frames.dataset(ensemble, copy=False)
    # Built in memory, because HDF5 needs to seek and does not recover from a failed write.
    image = BytesIO()
    with h5netcdf.File(image, "w") as netcdf:
        netcdf.attrs.update(dataset.attrs)
        netcdf.dimensions = dict(dataset.sizes)
        for name, array in dataset.variables.items():
            if array.dtype.kind in "UO":
                netcdf.create_variable(name, array.dims, h5py.string_dtype(), data=array.values.astype(object))
            else:
                stored = netcdf.create_variable(name, array.dims, data=array.values, compression="gzip", shuffle=True)
                stored.attrs.update(array.attrs)
    file.write(image.getbuffer())
