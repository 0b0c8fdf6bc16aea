"""The posterior, as users see it, and its files."""

import json
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl._version import __version__
from epidsl.diagnostics.records import Diagnostic, printable
from epidsl.inference.likelihood import CallBudget, Quiet, solve
from epidsl.inference.result import PICTURES, aligned, check_output
from epidsl.inference.sampling.driver import SAMPLERS, Sample
from epidsl.io.atomic import StrPath, whole_file
from epidsl.io.extras import require
from epidsl.methods.job import Watcher
from epidsl.model.template import Binder
from epidsl.results.columns import Variable, find
from epidsl.results.ensemble import Ensemble, Provenance
from epidsl.results.files import number_lines, quoted_cell
from epidsl.results.wording import counted
from epidsl.syntax.spelling import member_name

if TYPE_CHECKING:
    import pandas

    from epidsl.results.figure import StandaloneFigure

TABLES = (".csv", ".parquet", ".nc", ".json")
_LIBRARIES = {".parquet": ("pyarrow.parquet",), ".nc": ("xarray", "h5netcdf", "h5py")}


def check_posterior_output(path: StrPath, endings: tuple[str, ...]) -> str:
    ending = check_output(path, endings, "a posterior")
    if ending in _LIBRARIES:
        require(f"writing a {ending} file", *_LIBRARIES[ending])
    return ending


class Posterior:
    """What `Model.sample` returns. Printing it gives the table of estimates.

    `posterior["beta"]` has the shape (chains, draws), and an axis more for each index of a family.
    """

    __module__ = "epidsl"

    def __init__(self, sample: Sample) -> None:
        self._sample, network, unknowns = sample, sample.problem.network, sample.problem.unknowns
        variables, order = [], list[int]()
        for family in dict.fromkeys(unknown.family for unknown in unknowns):
            own = {unknown.member: index for index, unknown in enumerate(unknowns) if unknown.family is family}
            members = tuple(member for member in network.constants.members[family.name] if member in own)
            axes = tuple(network.constants.domains[index] for index in family.repeat.indices)
            variables.append(Variable(family.name, "var", family.repeat.indices, axes, members))
            order += map(own.__getitem__, members)
        chains, draws, _ = sample.values.shape
        title = network.spec.title or network.spec.source.name
        provenance = Provenance(title, None, sample.sampler, sample.seed, network.scenario, network.settings)
        values, events = sample.values[:, :, order], np.zeros(chains, np.int64)
        self._ensemble = Ensemble(np.arange(float(draws)), values, tuple(variables), events, provenance)

    @property
    def names(self) -> tuple[str, ...]:
        """The estimated params, with each member of a family by itself."""
        return self._sample.names

    @property
    def seed(self) -> int:
        return self._sample.seed

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return self._sample.warnings

    @property
    def converged(self) -> bool:
        """Whether R-hat and the effective sample sizes pass their limits, and no transition diverged."""
        return all(warning.code not in ("W1229", "W1230") for warning in self.warnings)

    @property
    def divergences(self) -> int:
        return self._sample.divergences

    def __getitem__(self, name: str) -> np.ndarray:
        variable, member = find(self._ensemble.variables, name)
        ensemble = self._ensemble
        return (
            ensemble.array(variable) if member is None else ensemble.column(member_name(variable.name, member))
        ).copy()

    def __contains__(self, name: str) -> bool:
        return name in self.names or any(variable.name == name for variable in self._ensemble.variables)

    # Without this, Python would iterate by asking for posterior[0], posterior[1] and so on.
    __iter__ = None

    def summary(self) -> "pandas.DataFrame":
        """A row for each param, with `mean, sd, q025, q50, q975, ess, ess_tail, rhat`. Needs pandas."""
        frame = require("summary()", "pandas").DataFrame.from_dict(self._sample.summary, orient="index")
        return frame.rename_axis("param")

    def to_dict(self) -> dict[str, Any]:
        """What `epidsl sample --out` writes as JSON. `draws` has each param's, by chain."""
        sample = self._sample
        return {
            "params": {
                name: {key: value if math.isfinite(value) else None for key, value in row.items()}
                for name, row in sample.summary.items()
            },
            "divergences": self.divergences,
            "converged": self.converged,
            "warnings": [{"code": warning.code, "message": warning.message} for warning in self.warnings],
            "sampler": sample.sampler,
            "seed": sample.seed,
            "draws": {name: sample.values[:, :, index].tolist() for index, name in enumerate(self.names)},
        }

    def plot(self) -> "StandaloneFigure":
        """A matplotlib figure: each param's traces, its posterior against its prior, and the pairs."""
        from epidsl.inference.sampling.plot import draw

        return draw(self._sample)

    def save(self, path: StrPath) -> None:
        """By the ending: `.csv`, `.parquet`, `.nc` for ArviZ or `.json`; `.png`, `.svg` or `.pdf` for the plot."""
        ending = check_posterior_output(path, (*TABLES, *PICTURES))
        if ending in PICTURES:
            content = self.plot().render(ending.removeprefix("."))
        elif ending == ".json":
            content = (json.dumps(self.to_dict(), ensure_ascii=False) + "\n").encode()
        else:
            content = {".csv": self._csv, ".parquet": self._parquet, ".nc": self._netcdf}[ending]()
        with whole_file(path) as file:
            file.write(content)

    def _columns(self) -> dict[str, np.ndarray]:
        """A param that is called `chain` or `draw` becomes `chain (param)`, which no model can declare."""
        values = self._sample.values
        chain, draw = np.indices(values.shape[:2]).reshape(2, -1)
        names = [f"{name} (param)" if name in ("chain", "draw") else name for name in self.names]
        return {"chain": chain, "draw": draw, **dict(zip(names, values.reshape(len(chain), -1).T, strict=True))}

    def _csv(self) -> bytes:
        columns = self._columns()
        return (
            ",".join(map(quoted_cell, columns)) + "\n" + number_lines(np.column_stack([*columns.values()]))
        ).encode()

    def _parquet(self) -> bytes:
        import pyarrow.parquet

        sink = pyarrow.BufferOutputStream()
        pyarrow.parquet.write_table(pyarrow.table(self._columns()), sink)
        return sink.getvalue().to_pybytes()

    def _netcdf(self) -> bytes:
        import tempfile
        from pathlib import Path

        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "draws.nc")
            for group, dataset in self._groups():
                dataset.to_netcdf(path, mode="a" if path.exists() else "w", group=group, engine="h5netcdf")
            return path.read_bytes()

    def _groups(self) -> Iterator[tuple[str, Any]]:
        """The groups of ArviZ's InferenceData."""
        import xarray

        from epidsl.results.frames import to_dataset

        sample, series = self._sample, self._sample.problem.seen.series
        both, counts = ("chain", "draw"), sample.values.shape[:2]
        numbers = {name: np.arange(count) for name, count in zip(both, counts, strict=True)}
        posterior = to_dataset(self._ensemble)
        apart = {name: f"{name} (param)" for name in both if name in posterior.variables}
        posterior = posterior.rename(apart).rename(run="chain", t="draw").assign_coords(numbers)
        yield "posterior", posterior.assign_attrs(inference_library="epidsl", inference_library_version=__version__)
        kinds = {"diverging": bool, "n_steps": int}
        statistics: dict = {
            name: (both, values.astype(kinds.get(name, float))) for name, values in sample.statistics.items()
        }
        yield "sample_stats", xarray.Dataset(statistics, numbers)
        columns, rows = np.nonzero(~np.isnan(series.values))
        where = {
            "variable": ("observation", np.array(series.columns)[columns]),
            "t": ("observation", series.times[rows]),
        }
        yield "observed_data", xarray.Dataset({"data": ("observation", series.values[columns, rows])}, where)
        if sample.particles is None:
            terms = self._log_likelihoods(columns, rows).reshape(*counts, -1)
            yield "log_likelihood", xarray.Dataset({"data": ((*both, "observation"), terms)}, numbers | where)

    def _log_likelihoods(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        problem, quiet = self._sample.problem, Quiet(Watcher())
        binder = Binder.of(problem.network, self.names)
        distinct, which = np.unique(self._sample.values.reshape(-1, len(self.names)), axis=0, return_inverse=True)
        solved = (solve(binder.at(values.tolist()), problem.seen, quiet, CallBudget()) for values in distinct)
        return np.array([problem.seen.log_densities(arguments)[columns, rows] for arguments in solved])[which.ravel()]

    def __repr__(self) -> str:
        sample, series = self._sample, self._sample.problem.seen.series
        chains, draws, _ = sample.values.shape
        data = f"{counted(sample.problem.seen.count, 'value')} in {series.name}"
        how = SAMPLERS[sample.sampler] + (f" with {sample.particles:,} particles" if sample.particles else "")
        rows = [["param", "mean", "sd", "2.5%", "median", "97.5%", "bulk ESS", "tail ESS", "R-hat"]]
        for name, row in sample.summary.items():
            *moments, bulk, tail, rhat = row.values()
            rows.append([name, *(f"{value:.4g}" for value in moments), f"{bulk:.0f}", f"{tail:.0f}", f"{rhat:.3f}"])
        lines = [f"warning[{warning.code}]: {warning.message}" for warning in self.warnings]
        lines += [""] * bool(lines) + [f"{self._ensemble.provenance.title} on {data}; posterior by {how}", ""]
        account = f"{counted(chains, 'chain')} of {counted(draws, 'draw')} after {sample.warmup:,} of warm-up"
        lines += [*aligned(rows), "", f"{account}, {counted(self.divergences, 'divergence')}, seed {sample.seed}"]
        return "\n".join(map(printable, lines))

    def _fitted(self) -> tuple[tuple[str, ...], np.ndarray]:
        return self.names, self._sample.values.reshape(-1, len(self.names))
