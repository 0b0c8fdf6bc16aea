"""A figure of a sweep: a panel for each metric."""

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes

from epidsl.results.ensemble import Floats
from epidsl.results.figure import LITERAL, StandaloneFigure
from epidsl.results.wording import counted, shortened
from epidsl.sweep.design import Axis
from epidsl.sweep.driver import Table

_MOST_PANELS = 12
_MOST_MARKERS, _MOST_BARS = 30, 20
_PANEL_WIDTH, _PANEL_HEIGHT = 4.2, 3.0
_BAND = (0.025, 0.975)
# Values that span this ratio, and are far from evenly spaced, get a logarithmic axis.
_WIDE = 50


def draw(table: Table) -> StandaloneFigure:
    shown = table.metrics[:_MOST_PANELS]
    columns = len(shown) if len(shown) <= 3 else math.ceil(math.sqrt(len(shown)))
    rows, width = math.ceil(len(shown) / columns), max(6.4, columns * _PANEL_WIDTH)
    figure = StandaloneFigure(figsize=(width, max(3.6, rows * _PANEL_HEIGHT) + 0.7), layout="constrained")
    painter = _Painter(table)
    for index, metric in enumerate(shown):
        axes = figure.add_subplot(rows, columns, index + 1)
        with np.errstate(all="ignore"):
            values = table.values[:, :, index]
            legend = painter.paint(axes, np.where(np.isfinite(values), values, np.nan))
        title = metric.name if metric.name == metric.formula else f"{metric.name} = {metric.formula}"
        axes.set_title(shortened(title, 44), fontsize=10, **LITERAL)
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
        if index == 0 and axes.get_legend_handles_labels()[0]:
            for text in axes.legend(fontsize=8, frameon=False).get_texts():
                text.set(**LITERAL)
    facts = ", ".join([*table.choices, f"seed {table.provenance.seed}"])
    sentences = [f"{legend} ({shortened(facts, 160)})."]
    sentences += [f"Left out: {counted(len(table.faults), 'point')} that failed."] * bool(table.faults)
    sentences += [f"Only the first {len(shown)} metrics are shown."] * (len(shown) < len(table.metrics))
    figure.suptitle(textwrap.fill(shortened(table.provenance.title, 200), int(9 * width)), fontsize=12, **LITERAL)
    figure.supxlabel(textwrap.fill(" ".join(sentences), int(15 * width)), fontsize=8, color="#444444", **LITERAL)
    return figure


class _Painter:
    """Picks the kind of panel by what changes from point to point. Each kind gives the words that explain it."""

    def __init__(self, table: Table) -> None:
        design = table.design
        self._columns = dict(zip(design.axes, design.points.T, strict=True))
        changing = [axis for axis in design.axes if len(axis.values) > 1] or [design.axes[0]]
        self._params = [axis for axis in changing if not axis.labels]
        self._scenarios = next((axis for axis in changing if axis.labels), None)
        runs = table.values.shape[1]
        self._mean = f"mean of {counted(runs, 'run')}" if runs > 1 else "one run at each point"
        self._spread = runs > 1

    def paint(self, axes: Axes, values: Floats) -> str:
        if not self._params:
            return self._by_scenario(axes, values)
        if len(self._params) == 1:
            return self._curves(axes, values)
        if len(self._params) == 2 and not self._scenarios and not any(axis.sampled for axis in self._params):
            return self._heat_map(axes, values)
        return self._correlations(axes, values)

    def _groups(self, points: int) -> list[tuple[str | None, np.ndarray]]:
        if self._scenarios is None:
            return [(None, np.arange(points))]
        column, labels = self._columns[self._scenarios], self._scenarios.labels
        # matplotlib leaves a label that starts with an underscore out of a legend.
        return [(f" {shortened(label, 24)}", np.flatnonzero(column == index)) for index, label in enumerate(labels)]

    def _by_scenario(self, axes: Axes, values: Floats) -> str:
        indices = np.arange(len(values))
        axes.vlines(indices, *np.quantile(values, _BAND, axis=1), linewidth=6, alpha=0.3)
        axes.plot(indices, values.mean(axis=1), "o")
        labels = [label or "" for label, _ in self._groups(len(values))]
        axes.set_xticks(indices, labels, rotation=30 * (len(labels) > 4), **LITERAL)
        axes.set_xlim(-0.5, len(values) - 0.5)
        return f"Dot: {self._mean}" + "; bar: their central 95%" * self._spread

    def _curves(self, axes: Axes, values: Floats) -> str:
        (axis,) = self._params
        for label, points in self._groups(len(values)):
            points = points[np.argsort(self._columns[axis][points])]
            x, marker = self._columns[axis][points], "o" if len(points) <= _MOST_MARKERS else ""
            (line,) = axes.plot(x, values[points].mean(axis=1), marker=marker, markersize=3, label=label)
            low, high = np.quantile(values[points], _BAND, axis=1)
            axes.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        axes.set_xscale("log" if _is_geometric(axis) else "linear")
        axes.set_xlabel(shortened(axis.name, 40), fontsize=9, **LITERAL)
        axes.grid(alpha=0.25)
        return f"Line: {self._mean}" + "; band: their central 95%" * self._spread

    def _heat_map(self, axes: Axes, values: Floats) -> str:
        first, second = self._params
        means = values.mean(axis=1).reshape(len(first.values), len(second.values))
        cells = means[np.ix_(np.argsort(first.values), np.argsort(second.values))].T
        image = axes.imshow(cells, origin="lower", aspect="auto", interpolation="nearest")
        axes.figure.colorbar(image, ax=axes).ax.tick_params(labelsize=8)
        for side, axis in ((axes.xaxis, first), (axes.yaxis, second)):
            indices = np.arange(0, len(axis.values), math.ceil(len(axis.values) / 7))
            side.set_ticks(indices, [f"{value:.4g}" for value in np.sort(axis.values)[indices]])
            side.set_label_text(shortened(axis.name, 40), fontsize=9, **LITERAL)
        return f"Colour: {self._mean}"

    def _correlations(self, axes: Axes, values: Floats) -> str:
        groups, inputs = self._groups(len(values)), np.column_stack([self._columns[param] for param in self._params])
        found = np.array(
            [partial_rank_correlations(inputs[points], values[points].mean(axis=1)) for _, points in groups]
        )
        shown = np.sort(np.argsort(-np.nan_to_num(abs(found)).max(axis=0), kind="stable")[:_MOST_BARS])
        indices, height = np.arange(len(shown)), 0.8 / len(groups)
        for group, (label, _) in enumerate(groups):
            axes.barh(indices - 0.4 + (group + 0.5) * height, found[group, shown], height, label=label)
        axes.set_yticks(indices, [shortened(self._params[index].name, 24) for index in shown], **LITERAL)
        axes.axvline(0, color="#444444", linewidth=0.8)
        axes.set(xlim=(-1.05, 1.05), ylim=(len(shown) - 0.5, -0.5))
        axes.set_xlabel("partial rank correlation", fontsize=9)
        axes.grid(axis="x", alpha=0.25)
        strongest = f", for the {len(shown)} strongest params" * (len(shown) < len(self._params))
        return f"Bars: over {counted(len(values), 'point')}{strongest}; {self._mean}"


def partial_rank_correlations(inputs: Floats, outcome: Floats) -> Floats:
    """Between the outcome's ranks and each input's, once the other inputs' are regressed out; NaN where undefined."""
    from scipy.stats import rankdata

    known, found = np.isfinite(outcome), np.full(inputs.shape[1], np.nan)
    if known.sum() < inputs.shape[1] + 2:
        return found
    ranks = rankdata(np.column_stack([inputs, outcome])[known], axis=0)
    ranks -= ranks.mean(axis=0)
    for index in range(len(found)):
        others, pair = np.delete(ranks, [index, -1], axis=1), ranks[:, [index, -1]]
        rest = pair - others @ np.linalg.lstsq(others, pair, rcond=None)[0]
        sizes = np.linalg.norm(rest, axis=0)
        if sizes.min() > 1e-6:
            found[index] = rest[:, 0] @ rest[:, 1] / sizes.prod()
    return found


def _is_geometric(axis: Axis) -> bool:
    values = np.sort(axis.values)
    return bool(values[0] > 0 and values[-1] >= _WIDE * values[0] and np.median(values) < values[-1] / 5)
