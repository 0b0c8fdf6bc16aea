"""Runs as flat tables, and as pandas and xarray objects."""

from collections.abc import Iterator
from itertools import count
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from epidsl._version import __version__
from epidsl.diagnostics.records import printable
from epidsl.io.extras import require
from epidsl.results.columns import Variable
from epidsl.results.ensemble import Ensemble, Floats, Provenance
from epidsl.results.summary import STATISTICS, check_level, summary_blocks
from epidsl.syntax.spelling import Subscript

if TYPE_CHECKING:
    import pandas
    import xarray

_KEYS = ("run", "t")


def header(ensemble: Ensemble) -> list[str]:
    return [*_KEYS, *(_apart_from_keys(name, variable) for variable in ensemble.variables for name in variable.columns)]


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
    return frame


def summary_frame(ensemble: Ensemble, level: float) -> "pandas.DataFrame":
    check_level(level)
    pandas = require("summary()", "pandas")
    rows = np.concatenate([np.empty((0, len(STATISTICS))), *summary_blocks(ensemble.values, level)])
    frame = pandas.DataFrame(rows, columns=STATISTICS)
    frame.insert(0, "t", np.repeat(ensemble.t, len(ensemble.columns)))
    frame.insert(1, "variable", list(ensemble.columns) * len(ensemble.t))
    return frame


def dataset(ensemble: Ensemble, copy: bool = True) -> "xarray.Dataset":
    xarray = require("to_xarray()", "xarray")
    taken = {*_KEYS, *(variable.name for variable in ensemble.variables)}
    axes: dict[str, tuple[Subscript, ...]] = {}
    arrays = {}
    for variable in ensemble.variables:
        dimensions = list(_KEYS)
        for index, axis in zip(variable.indices, variable.axes, strict=True):
            free = (name for name in _numbered(index) if name not in taken and name not in dimensions)
            dimensions.append(next(name for name in free if axes.setdefault(name, axis) == axis))
        contents = np.array(ensemble.array(variable), copy=copy or None)
        arrays[_apart_from_keys(variable.name, variable)] = (dimensions, contents, {"kind": variable.kind})
    coordinates = {"run": ensemble.first_run + np.arange(ensemble.runs), "t": ensemble.t.copy()}
    coordinates |= {name: np.array(axis) for name, axis in axes.items()}
    return xarray.Dataset(arrays, coordinates, metadata(ensemble.provenance))


def _apart_from_keys(name: str, variable: Variable) -> str:
    """A model may call something `run`. It becomes `run (observable)` or the like, which no model can declare."""
    return f"{name} ({variable.kind})" if name in _KEYS else name


def _numbered(index: str) -> Iterator[str]:
    """Names for a dimension, which may not share one with a variable or with another dimension of its array."""
    yield index
    yield from (f"{index}_{number}" for number in count(2))
