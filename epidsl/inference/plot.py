"""The figure of a fit: a panel for each column of data, one for the residuals, and one for each profile."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from scipy.interpolate import PchipInterpolator

from epidsl.inference.observations import calendar_of
from epidsl.inference.optimisation.profiles import ROOT_95
from epidsl.inference.outcome import FitOutcome
from epidsl.io.times.calendars import Calendar
from epidsl.results.figure import LITERAL, StandaloneFigure
from epidsl.results.time_axis import label_time
from epidsl.results.wording import shortened

MOST_PANELS = 64
FIT, GREY = "#0072b2", "#666666"
_CUT = ROOT_95**2 / 2
# Sizes are in inches.
_WIDTH, _LEAST_WIDTH, _DATA_HEIGHT, _PROFILE_HEIGHT, _RESIDUAL_HEIGHT, _TITLE_HEIGHT = 8.0, 2.5, 3.0, 2.2, 1.6, 0.4


def draw(outcome: FitOutcome) -> StandaloneFigure:
    series, spec = outcome.series, outcome.network.spec
    columns, params = series.columns[:MOST_PANELS], list(outcome.profiles)[:MOST_PANELS]
    data_grid, profile_grid = grid_of(len(columns)), grid_of(len(params), 3)
    heights = [data_grid[0] * (_DATA_HEIGHT if data_grid[0] == 1 else _PROFILE_HEIGHT), _RESIDUAL_HEIGHT]
    heights += [profile_grid[0] * _PROFILE_HEIGHT] if params else []
    width = max(_WIDTH, _LEAST_WIDTH * max(data_grid[1], profile_grid[1]))
    figure = StandaloneFigure(figsize=(width, sum(heights) + _TITLE_HEIGHT), layout="constrained")
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    time = spec.timeline.unit if spec.timeline else None, calendar_of(outcome.network, series)
    for index, name in enumerate(columns):
        _draw_column(axes := panel_of(parts[0], data_grid, index), outcome, index)
        label_panel(axes, name, *time, index + data_grid[1] >= len(columns))
    parts[0].legend(*parts[0].axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    _draw_residuals(axes := panel_of(parts[1], (1, 1), 0), outcome)
    label_panel(axes, "residual / its sd", *time, True)
    for index, name in enumerate(params):
        axes = panel_of(parts[2], profile_grid, index)
        _draw_profile(axes, outcome, name)
        if index % profile_grid[1] == 0:
            what = "log-likelihood" if outcome.log_prior is None else "log posterior"
            axes.set_ylabel(f"{'quadratic' if outcome.sampling else 'profile'} {what}\nless its peak", fontsize=9)
    left_out = len(series.columns) + len(outcome.profiles) - len(columns) - len(params)
    title = f"{shortened(spec.title or spec.source.name, 36)} fitted to {shortened(series.name, 36)}"
    figure.suptitle(title + f" ({left_out} panels left out)" * (left_out > 0), fontsize=12, **LITERAL)
    return figure


def grid_of(panels: int, widest: int = 2) -> tuple[int, int]:
    """The rows and the columns. A row is longer than `widest` only if there are many panels."""
    rows = max(math.ceil(panels / max(widest, math.isqrt(panels + 4))), 1)
    return rows, math.ceil(panels / rows)


def panel_of(part: FigureBase, grid: tuple[int, int], index: int) -> Axes:
    axes = part.add_subplot(*grid, index + 1)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    return axes


def label_panel(axes: Axes, name: str, unit: str | None, calendar: Calendar | None, is_lowest: bool) -> None:
    label_time(axes, unit, calendar, titled=is_lowest)
    axes.set_ylabel(shortened(name, 30), fontsize=9, **LITERAL)


def _draw_column(axes: Axes, outcome: FitOutcome, index: int) -> None:
    band, series = outcome.bands[index], outcome.series
    size = 4 if len(series.times) < 60 else 2
    axes.plot(series.times, series.values[index], "o", color="black", markersize=size, label="data", zorder=3)
    axes.plot(band.times, band.mean, color=FIT, label="fitted mean")
    axes.fill_between(band.times, band.low, band.high, color=FIT, alpha=0.2, lw=0, label="95% predictive band")


def _draw_residuals(axes: Axes, outcome: FitOutcome) -> None:
    """Those of all columns together. The standard deviation is taken from the width of the band."""
    times = outcome.series.times
    for band, values in zip(outcome.bands, outcome.series.values, strict=True):
        mean, low, high = (np.interp(times, band.times, curve) for curve in (band.mean, band.low, band.high))
        sd = np.where(high > low, (high - low) / (2 * ROOT_95), np.nan)
        axes.plot(times, (values - mean) / sd, "o", markersize=3 if outcome.series.values.size < 200 else 1.5)
    for level, style in ((0, "-"), (-ROOT_95, ":"), (ROOT_95, ":")):
        axes.axhline(level, color=GREY, linewidth=0.8, linestyle=style)


def _draw_profile(axes: Axes, outcome: FitOutcome, name: str) -> None:
    (values, drops), estimate = outcome.profiles[name], outcome.estimates[name]
    values, kept = np.unique(values, return_index=True)
    if len(values) > 1:
        # The signed root of the drop is nearly straight, so a few points give the curve.
        roots = np.sign(values - estimate.value) * np.sqrt(np.maximum(drops[kept], 0))
        between = np.interp(np.linspace(0, len(values) - 1, 200), np.arange(len(values)), values)
        axes.plot(between, -(PchipInterpolator(values, roots)(between) ** 2), color=FIT)
    if values[0] > 0 and values[-1] > 100 * values[0]:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=4)
    axes.axhline(-_CUT, color=GREY, linewidth=0.8, linestyle="--")
    for end in (estimate.low, estimate.high):
        if end is not None:
            axes.axvline(end, color=GREY, linewidth=0.8, linestyle=":")
    axes.plot(estimate.value, 0, "o", color=FIT, markersize=4)
    axes.set_ylim(-1.6 * _CUT, 0.2)
    axes.set_xlabel(f"{shortened(name, 24)} = {estimate.value:.4g}", fontsize=9, **LITERAL)
