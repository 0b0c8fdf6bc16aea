"""What `Model.sweep` returns, and its forms as CSV and as a table for the terminal."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from rich.cells import cell_len

from epidsl.diagnostics.collector import listing, suggest
from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import printable
from epidsl.io.extras import require
from epidsl.results.columns import UnknownColumnError
from epidsl.results.ensemble import Floats
from epidsl.results.files import number_lines, quoted_cell
from epidsl.results.overview import rounded_text
from epidsl.results.summary import quantiles
from epidsl.results.wording import counted, encodable, shortened
from epidsl.sweep.driver import Table

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure
_ROWS_PER_PIECE = 1 << 14
_MOST_ROWS = 40
_MOST_FAULTS, _MOST_NAMED = 3, 20


class Sweep:
    """A table with one row a run: what was varied, `run`, then the metrics. `sweep["peak"]` is a column of it."""

    __module__ = "epidsl"

    def __init__(self, table: Table) -> None:
        self._table = table

    @property
    def columns(self) -> tuple[str, ...]:
        return self._table.columns

    @property
    def seed(self) -> int:
        return self._table.provenance.seed

    @property
    def failures(self) -> list[tuple[dict[str, float | str], RunError]]:
        """Each point that failed, with the reason. Its rows have NaN for every metric."""
        design = self._table.design

        def varied(point: int) -> dict[str, float | str]:
            pairs = zip(design.axes, design.points[point].tolist(), strict=True)
            return {axis.name: axis.text(value) if axis.labels else value for axis, value in pairs}

        return [(varied(point), RunError(faults)) for point, faults in self._table.faults.items()]

    def __len__(self) -> int:
        points, runs, _ = self._table.values.shape
        return points * runs

    def __getitem__(self, name: str) -> NDArray:
        if name not in self.columns:
            fix = suggest(str(name), self.columns, f"the names are {listing(self.columns, most=12)}")
            raise UnknownColumnError(f"{name!r} is not a column; {fix}")
        design, index = self._table.design, self.columns.index(name)
        points, runs, _ = self._table.values.shape
        if index > len(design.axes):
            return self._table.values[:, :, index - len(design.axes) - 1].flatten()
        if index == len(design.axes):
            return np.tile(np.arange(runs), points)
        labels, column = design.axes[index].labels, design.points[:, index].repeat(runs)
        return np.array(labels)[column.astype(int)] if labels else column

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    # Without this, Python would iterate by asking for sweep[0], sweep[1] and so on.
    __iter__ = None

    def __repr__(self) -> str:
        table = self._table
        points, runs, _ = table.values.shape
        failed = f", {len(table.faults):,} failed" * bool(table.faults)
        return (
            f"<epidsl.Sweep {table.provenance.title!r}: {counted(points, 'point')}{failed}, {counted(runs, 'run')} "
            f"each, seed {self.seed}; {shortened(', '.join(self.columns), 120)}>"
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """Needs pandas."""
        return require("to_pandas", "pandas").DataFrame({name: self[name] for name in self.columns})

    def plot(self) -> "Figure":
        """For each metric: a curve with a band for one param, a heat map for two, rank correlations for more."""
        from epidsl.sweep.plot import draw

        return draw(self._table)


def sweep_csv(table: Table) -> Iterator[str]:
    yield ",".join(map(quoted_cell, table.columns)) + "\n"
    design, (_, runs, metrics) = table.design, table.values.shape
    cells = [
        [quoted_cell(axis.text(value)) for value in column]
        if axis.labels
        else number_lines(column[:, np.newaxis]).split()
        for axis, column in zip(design.axes, design.points.T, strict=True)
    ]
    keys = product(map(",".join, zip(*cells, strict=True)), range(runs))
    values = table.values.reshape(-1, metrics)
    for first in range(0, len(values), _ROWS_PER_PIECE):
        rows = zip(number_lines(values[first : first + _ROWS_PER_PIECE]).split(), keys, strict=False)
        yield "".join(f"{point},{run},{numbers}\n" for numbers, (point, run) in rows)


def sweep_text(table: Table) -> str:
    design, (points, runs, _) = table.design, table.values.shape
    with np.errstate(all="ignore"):
        if points > _MOST_ROWS:
            what, rows = f"over the means of {counted(points, 'point')}", _overview(table)
        else:
            spread = "95% interval" if _has_changes(table) else "sd"
            what = f"mean ({spread}) of {counted(runs, 'run')}" * (runs > 1)
            head = [name for index, name in enumerate(table.columns) if index != len(design.axes)]
            rows = [head, *(_point_row(table, point) for point in range(points))]
    heading = encodable(f"{table.provenance.title}: {', '.join(filter(None, [*table.choices, what]))}".rstrip(": "))
    advice = ["write every point with --out, or draw them with --plot"] * (points > _MOST_ROWS)
    return "\n".join([heading, "", *_aligned(rows), "", *advice])


def failure_text(table: Table) -> str:
    """The first few in full, and the points of some more."""
    failed = list(table.faults)
    parts = [str(fault) for point in failed[:_MOST_FAULTS] for fault in table.faults[point]]
    others = [
        f"  {table.design.describe(point)}: {table.faults[point][0].message}"
        for point in failed[_MOST_FAULTS:][:_MOST_NAMED]
    ]
    hidden = len(failed) - _MOST_FAULTS - _MOST_NAMED
    if others:
        parts.append("\n".join(["also failed:", *map(printable, others), *[f"  and {hidden:,} more"] * (hidden > 0)]))
    return "\n\n".join(
        [*parts, f"{len(failed):,} of {counted(len(table.values), 'point')} failed; their metrics are nan"]
    )


def _point_row(table: Table, point: int) -> list[str]:
    pairs = zip(table.design.axes, table.design.points[point], strict=True)
    varied = [f"{value:.4g}" if axis.sampled else axis.text(value) for axis, value in pairs]
    means = (_mean(runs, _has_changes(table)) for runs in table.values[point].T)
    return [*varied, *("failed" if point in table.faults else mean for mean in means)]


def _has_changes(table: Table) -> bool:
    return table.metrics[-1].function.startswith("change")


def _mean(runs: Floats, with_interval: bool) -> str:
    if len(runs) == 1 or (runs == runs[0]).all():
        return rounded_text(runs[0])
    spread = quantiles(runs, [0.025, 0.975]) if with_interval else [runs.std(ddof=1)]
    return f"{rounded_text(runs.mean())} ({' to '.join(rounded_text(float(number)) for number in spread)})"


def _overview(table: Table) -> list[list[str]]:
    rows = [["", "least", "at", "median", "most", "at"]]
    for metric, means in zip(table.metrics, table.values.mean(axis=1).T, strict=True):
        if np.isnan(means).all():
            rows.append([metric.name, "nan", "-", "nan", "nan", "-"])
            continue
        low, high = (
            [rounded_text(means[point]), _brief(table, point)] for point in (np.nanargmin(means), np.nanargmax(means))
        )
        rows.append([metric.name, *low, rounded_text(np.nanmedian(means)), *high])
    return rows


def _brief(table: Table, point: np.intp) -> str:
    pairs = zip(table.design.axes, table.design.points[point], strict=True)
    return " ".join(f"{axis.name}={axis.text(value) if axis.labels else f'{value:.4g}'}" for axis, value in pairs)


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    cells = [[encodable(shortened(cell, 200)) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(" " * (width - cell_len(cell)) + cell for cell, width in zip(row, widths, strict=True))
        for row in cells
    ]
