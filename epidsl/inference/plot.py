"""The figure of a fit: a panel for each column of data, and one for the profile of each param."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from scipy.interpolate import PchipInterpolator

from epidsl.inference.optimisation.profiles import ROOT_95
from epidsl.inference.outcome import FitOutcome
from epidsl.results.figure import LITERAL, StandaloneFigure
from epidsl.results.time_axis import label_time
from epidsl.results.wording import shortened

_MOST_PANELS = 24
_FIT, _GREY = "#0072b2", "#666666"
_CUT = ROOT_95**2 / 2
# Sizes are in inches.
_WIDTH, _DATA_HEIGHT, _PROFILE_HEIGHT, _TITLE_HEIGHT = 8.0, 3.0, 2.2, 0.4


def draw(outcome: FitOutcome) -> StandaloneFigure:
    columns, params = outcome.series.columns[:_MOST_PANELS], list(outcome.profiles)[:_MOST_PANELS]
    data_grid, profile_grid = _grid(len(columns), 2 if len(columns) < 5 else 3), _grid(len(params), 3)
    heights = [data_grid[0] * (_DATA_HEIGHT if data_grid[0] == 1 else _PROFILE_HEIGHT)]
    heights += [profile_grid[0] * _PROFILE_HEIGHT] if params else []
    figure = StandaloneFigure(figsize=(_WIDTH, sum(heights) + _TITLE_HEIGHT), layout="constrained")
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    for index in range(len(columns)):
        _draw_column(_panel(parts[0], data_grid, index), outcome, index)
    parts[0].legend(*parts[0].axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    for index, name in enumerate(params):
        axes = _panel(parts[1], profile_grid, index)
        _draw_profile(axes, outcome, name)
        if index % profile_grid[1] == 0:
            what = "log-likelihood" if outcome.log_prior is None else "log posterior"
            axes.set_ylabel(f"{'quadratic' if outcome.sampling else 'profile'} {what}\nless its peak", fontsize=9)
    spec, left_out = outcome.network.spec, len(outcome.series.columns) + len(outcome.profiles) - len(figure.axes)
    title = f"{shortened(spec.title or spec.source.name, 36)} fitted to {shortened(outcome.series.name, 36)}"
    figure.suptitle(title + f" ({left_out} panels left out)" * (left_out > 0), fontsize=12, **LITERAL)
    return figure


def _grid(panels: int, widest: int) -> tuple[int, int]:
    rows = max(math.ceil(panels / widest), 1)
    return rows, math.ceil(panels / rows)


def _panel(part: SubFigure, grid: tuple[int, int], index: int) -> Axes:
    axes = part.add_subplot(*grid, index + 1)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    return axes


def _draw_column(axes: Axes, outcome: FitOutcome, index: int) -> None:
    band, series, timeline = outcome.bands[index], outcome.series, outcome.network.spec.timeline
    size = 4 if len(series.times) < 60 else 2
    axes.plot(series.times, series.values[index], "o", color="black", markersize=size, label="data", zorder=3)
    axes.plot(band.times, band.mean, color=_FIT, label="fitted mean")
    axes.fill_between(band.times, band.low, band.high, color=_FIT, alpha=0.2, lw=0, label="95% predictive band")
    label_time(axes, timeline.unit if timeline else None, outcome.network.spec.calendar)
    axes.set_ylabel(shortened(series.columns[index], 30), fontsize=9, **LITERAL)


def _draw_profile(axes: Axes, outcome: FitOutcome, name: str) -> None:
    (values, drops), estimate = outcome.profiles[name], outcome.estimates[name]
    values, kept = np.unique(values, return_index=True)
    if len(values) > 1:
        # The signed root of the drop is nearly straight, so a few points give the curve.
        roots = np.sign(values - estimate.value) * np.sqrt(np.maximum(drops[kept], 0))
        between = np.interp(np.linspace(0, len(values) - 1, 200), np.arange(len(values)), values)
        axes.plot(between, -(PchipInterpolator(values, roots)(between) ** 2), color=_FIT)
    if values[0] > 0 and values[-1] > 100 * values[0]:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=4)
    axes.axhline(-_CUT, color=_GREY, linewidth=0.8, linestyle="--")
    for end in (estimate.low, estimate.high):
        if end is not None:
            axes.axvline(end, color=_GREY, linewidth=0.8, linestyle=":")
    axes.plot(estimate.value, 0, "o", color=_FIT, markersize=4)
    axes.set_ylim(-1.6 * _CUT, 0.2)
    axes.set_xlabel(f"{shortened(name, 24)} = {estimate.value:.4g}", fontsize=9, **LITERAL)
