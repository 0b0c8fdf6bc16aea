"""Fitted values of parameters: reading what `fit` or `sample` wrote, and building the model with each draw."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from io import BytesIO
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from epidsl.diagnostics.collector import Collector, suggest
from epidsl.diagnostics.errors import FileError, ModelError, RunError, UsageError
from epidsl.diagnostics.records import Diagnostic, Source
from epidsl.io.cells import NumberReader
from epidsl.io.extras import require
from epidsl.io.tables import read_table
from epidsl.io.text import clean_text, read_bytes, read_text
from epidsl.model.constants import Constants
from epidsl.model.network import Constant, Network
from epidsl.model.parameters import followers, mentions
from epidsl.model.resolve import resolve_settings
from epidsl.model.scenarios import items_of
from epidsl.model.spec import Formula, Spec
from epidsl.model.template import Binder
from epidsl.syntax.spelling import member_name

RUNS_WITH_DRAWS = 1000
_WRITE_IT = "give the .json of 'epidsl fit --out', or the .csv, .parquet, .nc or .json of 'epidsl sample --out'"


@dataclass(frozen=True, eq=False)
class Fitted:
    """`values` has a row for each draw from a posterior, or the one row of a fit."""

    source: str
    names: tuple[str, ...]
    values: np.ndarray

    @property
    def has_draws(self) -> bool:
        return len(self.values) > 1

    @property
    def usual_runs(self) -> int:
        return RUNS_WITH_DRAWS if self.has_draws else 1

    def settings(self, spec: Spec) -> tuple[Source, ...]:
        """The medians, as the settings that apply first. Raises `ModelError` unless the names are parameters."""
        params = [family.name for family in spec.of_kind("param")]
        for name in self.names:
            family = spec.families.get(name.partition("[")[0])
            if family is None or family.kind != "param" or ("[" in name) != bool(family.repeat.indices):
                fix = suggest(name, [one for one in params if one != name], "use a file that was made with this model")
                message = f"{self.source} has values of '{name}', which is not a single param of {spec.source.name}"
                raise ModelError([Diagnostic("E1227", message, None, fix)])
        medians = np.median(self.values, axis=0).tolist()
        return tuple(Source(self.source, f"{name}={value!r}") for name, value in zip(self.names, medians, strict=True))

    def order(self, seed: int) -> np.ndarray:
        """Run r takes the draw at position r of this shuffle, which begins again when all have been used."""
        return np.random.default_rng(seed).permutation(len(self.values))


def read_fitted(given: object) -> Fitted | None:
    if given is None:
        return None
    if hasattr(given, "_fitted"):
        return Fitted("fitted", *given._fitted())
    if not isinstance(given, str | os.PathLike):
        raise UsageError(
            f"fitted is what fit or sample returned, or a file that they wrote; not {type(given).__name__}"
        )
    path = Path(given)
    try:
        if path.suffix.lower() in (".epi", ".txt"):
            raise FileError(f"{path} is for people to read, or to paste into a model", _WRITE_IT)
        reader = {".json": _from_json, ".parquet": _from_parquet, ".nc": _from_netcdf}.get(
            path.suffix.lower(), _from_table
        )
        try:
            columns = {name: values for name, values in reader(path).items() if name not in ("chain", "draw", "")}
            values = np.array([np.ravel(np.array(column, float)) for column in columns.values()]).T
        except (ValueError, TypeError, KeyError, AttributeError, OSError, RecursionError, OverflowError):
            raise FileError(f"{path} is damaged, or is not what 'fit' or 'sample' writes", _WRITE_IT) from None
        if not values.size or not np.isfinite(values).all():
            raise FileError(f"{path} has no values of params, or some that are not numbers", _WRITE_IT)
    except FileError as error:
        raise RunError([Diagnostic("E1227", error.cause, None, error.fix)]) from None
    return Fitted(str(path), tuple(clean_text(name).removesuffix(" (param)") for name in columns), values)


def _from_json(path: Path) -> dict[str, Any]:
    found = json.loads(read_text(path))
    return {name: row["value"] for name, row in found["estimates"].items()} if "estimates" in found else found["draws"]


def _from_table(path: Path) -> dict[str, Any]:
    sheet = read_table(path).sheet
    header, *body = sheet.rows
    if len({cell.text for cell in header}) < len(header):
        raise FileError(f"{path} has two columns with the same heading", "keep one")
    numbers = NumberReader.for_cells(sheet.name, (cell for row in body for cell in row), sheet.separator)
    return {cell.text: [numbers.read(row[column]) for row in body] for column, cell in enumerate(header)}


def _from_parquet(path: Path) -> dict[str, Any]:
    parquet = require("reading a .parquet file", "pyarrow.parquet")
    return parquet.read_table(BytesIO(read_bytes(path))).to_pydict()


def _from_netcdf(path: Path) -> dict[str, Any]:
    xarray, columns = require("reading a .nc file", "xarray", "h5netcdf", "h5py"), dict[str, Any]()
    if not path.is_file():
        read_bytes(path)
    with xarray.open_dataset(path, group="posterior", engine="h5netcdf") as posterior:
        for name, array in posterior.data_vars.items():
            draws = array.transpose("chain", "draw", ...)
            members = product(*(draws[axis].values.tolist() for axis in draws.dims[2:]))
            flat = draws.values.reshape(draws.shape[0] * draws.shape[1], -1).T
            # A member that was not estimated is NaN throughout.
            pairs = zip(members, flat, strict=True)
            columns |= {member_name(name, member): values for member, values in pairs if not np.isnan(values).all()}
    return columns


def with_rounded_counts(network: Network) -> Network:
    """A fitted parameter takes any real value, so an initial count that follows one is rounded."""
    nodes, initials = list(network.nodes), list(network.initials)
    fractions = [state for state in network.compartments if (network.constant(initials[state].value) or 0) % 1]
    if not fractions:
        return network
    fitted = followers(network.constants, {re.split(r"[\[=]", setting.text)[0] for setting in network.earlier})
    for state in fractions:
        node = nodes[initials[state].value]
        if isinstance(node, Constant) and node.origin and node.value and mentions(node.origin[0], fitted):
            initials[state] = replace(initials[state], value=len(nodes))
            nodes.append(Constant(float(round(node.value)), False))
    return replace(network, nodes=tuple(nodes), initials=tuple(initials))


class DrawBinder:
    """The network with each draw in place of the medians that it was built with. Threads may share it.

    A template needs values that nothing changes afterwards. So where a scenario or a setting changes a fitted family,
    the values of its members after those changes are worked out first.
    """

    def __init__(self, network: Network, fitted: Fitted) -> None:
        self._spec, self._fitted = (spec := network.spec), fitted
        self._first = resolve_settings(spec, network.earlier, Collector())
        settings = resolve_settings(spec, [Source("params", text) for text in network.settings], Collector())
        self._later = [*items_of(spec, network.scenario), *settings]
        changed = {item.reference.name for item in self._first} & {item.reference.name for item in self._later}
        self._kept = [index for index, item in enumerate(self._first) if item.reference.name not in changed]
        members = [(name, member) for name in sorted(changed) for member in network.constants.members[name]]
        self._changed = [key for key in members if network.constants.known(*key) is not None]
        names = [*(fitted.names[index] for index in self._kept), *(member_name(*key) for key in self._changed)]
        self.binder = Binder.of(network, names)

    def point(self, draw: int) -> Sequence[float]:
        values: list[Any] = self._fitted.values[draw].tolist()
        if not self._changed:
            return values
        pairs = zip(self._first, values, strict=True)
        first = [replace(item, value=Formula(sympy.Rational(value), item.span)) for item, value in pairs]
        found = Collector()
        with np.errstate(all="ignore"):
            constants = Constants(self._spec, [*first, *self._later], found)
        found.raise_if_failed()
        changed: list[Any] = [constants.known(*key) for key in self._changed]
        return [values[index] for index in self._kept] + changed

    def at(self, draw: int) -> Network:
        return self.binder.at(self.point(draw))

    def located(self, error: ModelError | RunError, draw: int) -> ModelError | RunError:
        where = f"this was with draw {draw + 1:,} of {self._fitted.source}"
        faults = (found for found in error.diagnostics if found.severity == "error")
        return type(error)([replace(fault, fix=f"{fault.fix}\n{where}") for fault in faults])
