"""The figure of a forecast: a panel for each column of data and each observable."""

import numpy as np

from epidsl.inference.forecast.driver import Prediction
from epidsl.inference.plot import FIT, GREY, MOST_PANELS, grid_of, label_panel, panel_of
from epidsl.results.figure import LITERAL, StandaloneFigure
from epidsl.results.summary import quantiles
from epidsl.results.wording import shortened

# Sizes are in inches.
_LEAST_WIDTH, _PANEL_WIDTH, _PANEL_HEIGHT = 8.0, 2.6, 2.4


def draw(prediction: Prediction) -> StandaloneFigure:
    runs, series, used = prediction.runs, prediction.series, prediction.used
    names = list(dict.fromkeys([*series.columns, *runs.columns]))
    shown = names[:MOST_PANELS]
    rows, columns = grid = grid_of(len(shown))
    size = max(_LEAST_WIDTH, columns * _PANEL_WIDTH), max(rows * _PANEL_HEIGHT, 3.0) + 0.8
    figure = StandaloneFigure(figsize=size, layout="constrained")
    for index, name in enumerate(shown):
        axes, times = panel_of(figure, grid, index), runs.t
        found = np.array(quantiles(runs.column(name), [0.025, 0.25, 0.5, 0.75, 0.975]))
        lowest, low, median, high, highest = np.where(abs(found) < 1e300, found, np.nan)
        axes.plot(times, median, color=FIT, label="median")
        axes.fill_between(times, low, high, color=FIT, alpha=0.3, lw=0, label="50%")
        axes.fill_between(times, lowest, highest, color=FIT, alpha=0.15, lw=0, label="95%")
        axes.axvline(times[used - 1], color=GREY, linewidth=0.8, linestyle="--")
        if name in series.columns:
            values, dot = series.values[series.columns.index(name)], 3.5 if len(times) < 60 else 2.2
            axes.plot(times[:used], values[:used], "o", color="black", markersize=dot, label="data")
            if prediction.scores:
                axes.plot(times[used:], values[used:], "o", color="#d55e00", markersize=dot, label="hidden data")
        label_panel(axes, name, runs.provenance.unit, prediction.calendar, index + columns >= len(shown))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    left_out = f" ({len(names) - len(shown)} panels left out)" * (len(shown) < len(names))
    scenario = f", scenario {shortened(runs.provenance.scenario, 24)}" if runs.provenance.scenario else ""
    figure.suptitle(f"{shortened(runs.provenance.title, 40)}: forecast{scenario}{left_out}", fontsize=12, **LITERAL)
    return figure
