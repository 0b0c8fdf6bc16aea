"""What `run` prints when it writes no file."""

from collections.abc import Sequence

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from epidsl.results.columns import column_names
from epidsl.results.ensemble import Ensemble, Floats
from epidsl.results.overview import FIGURE_NAMES, figures_of, heading, row_names
from epidsl.results.result import Result, ensemble_of
from epidsl.results.summary import is_flat, mean
from epidsl.results.wording import encodable, shortened

_SPARK_WIDTH, _LEAST_SPARK_WIDTH = 32, 8
_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-=+*#@"


def print_run(result: Result, seconds: float, everything: bool = False) -> None:
    """`everything` is for a result whose columns the user has chosen: no variable is left out."""
    ensemble = ensemble_of(result)
    variables = ensemble.variables if everything else ensemble.headline
    names, total = row_names(variables, everything), len(column_names(variables))
    console = Console()
    lines = [encodable(heading(ensemble)), "", *_table_lines(console, ensemble, names), ""]
    if len(names) < total:
        lines.append(f"{len(names):,} of {total:,} columns shown; choose with --vars, or write them all with --out")
    lines.append(ensemble.provenance.closing_line(ensemble.runs, int(ensemble.events.sum()), seconds))
    print("\n".join(lines))


def _table_lines(console: Console, ensemble: Ensemble, names: Sequence[str]) -> list[str]:
    curves = [mean(ensemble.column(name)) for name in names]
    labels = [encodable(shortened(name, 32)) for name in names]
    figures = [figures_of(ensemble.t, curve) for curve in curves]
    # The sparkline takes the room that is left. Nothing else may shrink: a number that is cut would mislead.
    unbounded = console.options.update_width(10_000)
    taken = console.measure(_table(labels, [""] * len(names), figures), options=unbounded).maximum
    width = min(_SPARK_WIDTH, max(_LEAST_SPARK_WIDTH, console.width - taken))
    bars = _BARS if encodable(_BARS) == _BARS else _ASCII_BARS
    table = _table(labels, [_sparkline(curve, width, bars) for curve in curves], figures)
    return ["".join(part.text for part in line).rstrip() for line in console.render_lines(table, unbounded, pad=False)]


def _table(labels: Sequence[str], sparklines: Sequence[str], figures: Sequence[Sequence[str]]) -> Table:
    table = Table("", "", box=None, pad_edge=False)
    for name in FIGURE_NAMES:
        table.add_column(name, justify="right")
    for label, sparkline, numbers in zip(labels, sparklines, figures, strict=True):
        table.add_row(*map(Text, [label, sparkline, *numbers]))
    return table


@np.errstate(all="ignore")
def _sparkline(curve: Floats, width: int, bars: str) -> str:
    """Each bar is the highest value of its stretch, so that a short spike shows; a gap has no finite value."""
    finite = np.where(np.isfinite(curve), curve, np.nan)
    width = min(width, len(curve))
    tops = np.fmax.reduceat(finite, np.arange(width) * len(curve) // width)
    low, high = np.fmin.reduce(finite), np.fmax.reduce(finite)
    heights = np.nan_to_num((tops - low) / (high - low)) * (0 if is_flat(low, high) else len(bars) - 1)
    return "".join(" " if np.isnan(top) else bars[round(height)] for top, height in zip(tops, heights, strict=True))
