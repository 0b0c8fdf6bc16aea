"""A figure of runs: a panel for each variable, so that each has its own scale."""

import math
import textwrap
from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import ScalarFormatter

from epidsl.results.columns import Variable
from epidsl.results.ensemble import Ensemble, Floats
from epidsl.results.figure import LITERAL, StandaloneFigure
from epidsl.results.summary import is_flat, mean, quantiles
from epidsl.results.time_axis import label_time
from epidsl.results.wording import counted, shortened
from epidsl.syntax.spelling import member_name

_MOST_PANELS = 16
# Sizes are in inches.
_PANEL_WIDTH, _PANEL_HEIGHT, _LEGEND_WIDTH = 3.3, 2.4, 1.2
_LEAST_WIDTH, _LEAST_HEIGHT, _TEXT_HEIGHT = 6.4, 3.4, 0.7
_TITLE_LETTERS_PER_INCH, _CAPTION_LETTERS_PER_INCH = 9, 15
MOST_PATHS = 10
# Okabe and Ito's colours, without their yellow, which is faint on white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES: tuple[Literal["solid", "dashed"], ...] = ("solid", "dashed")
_MOST_NAMED = len(_COLOURS) * len(_DASHES)
_GREY = "#BBBBBB"
_BAND = (0.025, 0.975)
# Beyond this, matplotlib's own arithmetic overflows.
_LARGEST = 1e300


def draw(ensemble: Ensemble, chosen: Sequence[Variable] | None) -> StandaloneFigure:
    """All the chosen variables; or if there is no choice, as many of the headline ones as stay legible."""
    wanted = ensemble.headline if chosen is None else chosen
    shown = wanted[:_MOST_PANELS] if chosen is None else wanted
    rows, columns = _grid(len(shown))
    has_legend = any(len(variable.members) > 1 for variable in shown)
    width = max(_LEAST_WIDTH, columns * (_PANEL_WIDTH + has_legend * _LEGEND_WIDTH))
    height = max(_LEAST_HEIGHT, rows * _PANEL_HEIGHT) + _TEXT_HEIGHT
    figure = StandaloneFigure(figsize=(width, height), layout="constrained")
    unit = ensemble.provenance.unit
    for index, variable in enumerate(shown):
        axes = figure.add_subplot(rows, columns, index + 1)
        draw_panel(axes, ensemble, variable)
        label_time(axes, unit, ensemble.provenance.calendar, titled=index + columns >= len(shown))
        if variable.kind == "compartment":
            axes.set_ylabel("individuals", fontsize=9)
    title = _wrapped(shortened(ensemble.provenance.title, 200), width * _TITLE_LETTERS_PER_INCH)
    figure.suptitle(title, fontsize=12, **LITERAL)
    caption = _wrapped(_caption(ensemble, shown, len(wanted)), width * _CAPTION_LETTERS_PER_INCH)
    figure.supxlabel(caption, fontsize=8, color="#444444", **LITERAL)
    return figure


def _grid(panels: int) -> tuple[int, int]:
    columns = max(1, math.ceil(math.sqrt(panels)))
    rows = math.ceil(panels / columns)
    return (1, 3) if panels == 3 else (rows, columns)


def _caption(ensemble: Ensemble, shown: Sequence[Variable], wanted: int) -> str:
    runs, provenance = counted(ensemble.runs, "run"), ensemble.provenance
    what = f"Line: mean of {runs}; band: their central 95%" if ensemble.runs > MOST_PATHS else runs
    sentences = [f"{what} ({shortened(', '.join(provenance.choices), 160)}, seed {provenance.seed})."]
    if any(map(is_crowded, shown)):
        sentences.append("In a large family the members with the highest peaks are named; grey: the others' means.")
    if len(shown) < wanted:
        sentences.append(f"Only the first {len(shown)} of {wanted:,} variables are shown; choose others with vars.")
    return " ".join(sentences)


def _wrapped(text: str, letters: float) -> str:
    return textwrap.fill(text, int(letters))


def draw_panel(axes: Axes, ensemble: Ensemble, variable: Variable) -> None:
    named = variable.columns
    others = []
    if is_crowded(variable):
        means = {name: _drawable(mean(ensemble.column(name))) for name in variable.columns}
        named = _highest(means, len(_COLOURS))
        rest = [curve for name, curve in means.items() if name not in named]
        others = [(_draw_backdrop(axes, ensemble.t, rest), f"{len(rest):,} others")]
    entries = [
        (_draw_series(axes, ensemble.t, ensemble.column(name), index), shortened(name, 22))
        for index, name in enumerate(named)
    ]
    if len(entries) > 1:
        _add_legend(axes, entries + others)
    title = variable.columns[0] if len(entries) == 1 else member_name(variable.name, variable.indices)
    axes.set_title(shortened(title, 30), loc="left", fontsize=10, **LITERAL)
    _dress(axes, ensemble.t)


def is_crowded(variable: Variable) -> bool:
    """Whether the family has more members than a legend can tell apart."""
    return len(variable.members) > _MOST_NAMED


def _highest(curves: dict[str, Floats], number: int) -> tuple[str, ...]:
    by_peak = sorted(curves, key=lambda name: -np.fmax.reduce(np.abs(curves[name]), initial=-1))
    return tuple(name for name in curves if name in by_peak[:number])


def _drawable(values: Floats) -> Floats:
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def _draw_series(axes: Axes, t: Floats, paths: Floats, index: int) -> Line2D:
    """Draw one column in the style of its index in the panel, and return its sample for a legend."""
    colour, dash = _COLOURS[index % len(_COLOURS)], _DASHES[index // len(_COLOURS)]
    if len(paths) > MOST_PATHS:
        low, high = map(_drawable, quantiles(paths, _BAND))
        axes.fill_between(t, low, high, color=colour, alpha=0.2, linewidth=0)
        if (alone := _isolated(low + high)).any():
            axes.vlines(t[alone], low[alone], high[alone], color=colour, alpha=0.3, linewidth=6, zorder=1)
        paths = mean(paths)[np.newaxis]
    width, opacity = (1.5, 1.0) if len(paths) == 1 else (0.9, 0.6)
    for path in _drawable(paths):
        axes.plot(t, path, color=colour, linestyle=dash, linewidth=width, alpha=opacity)
        if (alone := _isolated(path)).any():
            axes.plot(t[alone], path[alone], "o", color=colour, markersize=4, alpha=opacity)
    return Line2D([], [], color=colour, linestyle=dash)


def _draw_backdrop(axes: Axes, t: Floats, curves: Sequence[Floats]) -> Line2D:
    lines = [np.column_stack([t, curve]) for curve in curves]
    # As pixels, or a thousand curves would make a vector file of many megabytes.
    axes.add_collection(LineCollection(lines, colors=_GREY, linewidths=0.5, zorder=0.9, rasterized=True))
    points = np.concatenate([line[_isolated(line[:, 1])] for line in lines])
    axes.plot(*points.T, ".", color=_GREY, zorder=0.9, rasterized=True)
    return Line2D([], [], color=_GREY, linewidth=0.8)


def _isolated(curve: Floats) -> np.ndarray:
    """Which points have no neighbour, so that a line would not show them."""
    known = np.pad(np.isfinite(curve), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def _add_legend(axes: Axes, entries: Sequence[tuple[Line2D, str]]) -> None:
    samples, labels = zip(*entries, strict=True)
    # The labels come afterwards, because a legend drops those that start with an underscore.
    legend = axes.legend(
        samples,
        ["."] * len(samples),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
        frameon=False,
        fontsize=8 if len(samples) <= 10 else 7,
        labelspacing=0.2,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)


def _dress(axes: Axes, t: Floats) -> None:
    low, high = axes.dataLim.intervaly
    if not np.isfinite([low, high]).all():
        axes.text(0.5, 0.5, "no finite values", transform=axes.transAxes, ha="center", color="#555555")
        axes.set_yticks([])
    elif high and is_flat(low, high):
        axes.set_ylim(low - abs(low) / 20, high + abs(high) / 20)
    if len(t) > 1:
        axes.set_xlim(t[0], t[-1])
    else:
        axes.set_xticks(t)
    numbers = ScalarFormatter(useOffset=False)
    numbers.set_powerlimits((-4, 7))
    axes.yaxis.set_major_formatter(numbers)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#EEEEEE", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=8)
    axes.yaxis.get_offset_text().set_fontsize(8)
