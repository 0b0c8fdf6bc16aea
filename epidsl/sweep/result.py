"""What `Model.sweep` returns."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from epidsl.diagnostics.collector import listing, suggest
from epidsl.diagnostics.errors import RunError
from epidsl.io.extras import require
from epidsl.results.columns import UnknownColumnError
from epidsl.results.wording import counted, shortened
from epidsl.sweep.driver import Table

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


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
        design, place = self._table.design, self.columns.index(name)
        points, runs, _ = self._table.values.shape
        if place > len(design.axes):
            return self._table.values[:, :, place - len(design.axes) - 1].flatten()
        if place == len(design.axes):
            return np.tile(np.arange(runs), points)
        labels, column = design.axes[place].labels, design.points[:, place].repeat(runs)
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
