"""A sweep as CSV, and as a table for the terminal."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from rich.cells import cell_len

from epidsl.diagnostics.records import printable
from epidsl.results.csv_text import number_lines, quoted_cell
from epidsl.results.ensemble import Floats
from epidsl.results.overview import rounded_text
from epidsl.results.wording import counted, encodable, shortened
from epidsl.sweep.design import DESIGNS
from epidsl.sweep.driver import Table

_ROWS_PER_PIECE = 1 << 14
_MOST_ROWS = 40
_MOST_FAULTS, _MOST_NAMED = 3, 20


def sweep_csv(table: Table) -> Iterator[str]:
    yield ",".join(map(quoted_cell, table.columns)) + "\n"
    design, (_, runs, metrics) = table.design, table.values.shape
    cells = [
        [quoted_cell(axis.text(it)) for it in column] if axis.labels else number_lines(column[:, np.newaxis]).split()
        for axis, column in zip(design.axes, design.points.T, strict=True)
    ]
    keys = product(map(",".join, zip(*cells, strict=True)), range(runs))
    values = table.values.reshape(-1, metrics)
    for first in range(0, len(values), _ROWS_PER_PIECE):
        rows = zip(number_lines(values[first : first + _ROWS_PER_PIECE]).split(), keys, strict=False)
        yield "".join(f"{point},{run},{numbers}\n" for numbers, (point, run) in rows)


def choices(table: Table) -> list[str]:
    """How the sweep was made, as phrases."""
    sample = [f"{DESIGNS[table.design.sampler]} sample"] if table.design.sampler else []
    simulated = any(metric.column for metric in table.metrics)
    return [*sample, *table.provenance.choices[0 if simulated else 1 :]]


def sweep_text(table: Table) -> str:
    design, (points, runs, _) = table.design, table.values.shape
    with np.errstate(all="ignore"):
        if points > _MOST_ROWS:
            what, rows = f"over the means of {counted(points, 'point')}", _overview(table)
        else:
            what = f"mean (sd) of {counted(runs, 'run')}" * (runs > 1)
            head = [name for place, name in enumerate(table.columns) if place != len(design.axes)]
            rows = [head, *(_point_row(table, point) for point in range(points))]
    heading = encodable(f"{table.provenance.title}: {', '.join(filter(None, [*choices(table), what]))}".rstrip(": "))
    advice = ["write every point with --out, or draw them with --plot"] * (points > _MOST_ROWS)
    return "\n".join([heading, "", *_aligned(rows), "", *advice])


def failure_text(table: Table) -> str:
    """The first few in full, and the points of some more."""
    failed = list(table.faults)
    parts = [str(it) for point in failed[:_MOST_FAULTS] for it in table.faults[point]]
    others = [
        f"  {table.design.describe(it)}: {table.faults[it][0].message}" for it in failed[_MOST_FAULTS:][:_MOST_NAMED]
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
    return [*varied, *("failed" if point in table.faults else _mean(runs) for runs in table.values[point].T)]


def _mean(runs: Floats) -> str:
    alike = len(runs) == 1 or (runs == runs[0]).all()
    return rounded_text(runs[0]) if alike else f"{rounded_text(runs.mean())} ({rounded_text(runs.std(ddof=1))})"


def _overview(table: Table) -> list[list[str]]:
    rows = [["", "least", "at", "median", "most", "at"]]
    for metric, means in zip(table.metrics, table.values.mean(axis=1).T, strict=True):
        if np.isnan(means).all():
            rows.append([metric.name, "nan", "-", "nan", "nan", "-"])
            continue
        low, high = ([rounded_text(means[it]), _brief(table, it)] for it in (np.nanargmin(means), np.nanargmax(means)))
        rows.append([metric.name, *low, rounded_text(np.nanmedian(means)), *high])
    return rows


def _brief(table: Table, point: np.intp) -> str:
    pairs = zip(table.design.axes, table.design.points[point], strict=True)
    return " ".join(f"{axis.name}={axis.text(value) if axis.labels else f'{value:.4g}'}" for axis, value in pairs)


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    cells = [[encodable(shortened(cell, 200)) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(" " * (width - cell_len(it)) + it for it, width in zip(row, widths, strict=True)) for row in cells
    ]
