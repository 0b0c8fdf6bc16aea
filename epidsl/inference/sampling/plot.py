"""The figure of a posterior: each parameter's traces and its histogram against its prior, and then the pairs."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from epidsl.distributions import numeric
from epidsl.inference.sampling.driver import Sample
from epidsl.inference.unknowns import DeclaredParameter, program_of
from epidsl.results.figure import LITERAL, StandaloneFigure
from epidsl.results.wording import shortened

_MOST_PARAMETERS, _MOST_PAIRED, _MOST_DOTS = 24, 6, 1500
_POSTERIOR, _PRIOR = "#0072b2", "#d55e00"
# Sizes are in inches.
_WIDTH, _ROW, _CELL = 9.0, 1.35, 1.5


def draw(sample: Sample) -> StandaloneFigure:
    unknowns, spec = sample.problem.unknowns, sample.problem.network.spec
    sizes = [sum(other.family is unknown.family for other in unknowns) for unknown in unknowns]
    # If not all fit, a large family gives way to the others.
    by_size = np.argsort(sizes, kind="stable")
    shown, paired = (sorted(by_size[:most].tolist()) for most in (_MOST_PARAMETERS, _MOST_PAIRED))
    across = 1 if len(shown) <= 4 else 2
    rows = math.ceil(len(shown) / across)
    heights = [rows * _ROW, *([(len(paired) - 1) * _CELL + 0.4] if len(paired) > 1 else [])]
    figure = StandaloneFigure(figsize=(_WIDTH, sum(heights) + 0.8), layout="constrained")
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    for position, index in enumerate(shown):
        traces, histogram = (_panel(parts[0], rows, 2 * across, 2 * position + side) for side in (1, 2))
        traces.plot(sample.values[:, :, index].T, linewidth=0.4, alpha=0.7, rasterized=True)
        traces.set_ylabel(shortened(sample.names[index], 16), fontsize=9, **LITERAL)
        _draw_histogram(histogram, sample, index)
    if len(paired) > 1:
        _draw_pairs(parts[1], sample, paired)
    left_out = f" ({len(unknowns) - len(shown)} params left out)" * (len(shown) < len(unknowns))
    figure.suptitle(f"{shortened(spec.title or spec.source.name, 50)}: posterior{left_out}", fontsize=12, **LITERAL)
    caption = "Traces of the chains. Bars: posterior; line: prior, given the medians of any params that it reads."
    figure.supxlabel(caption + " Red dots: divergences." * bool(sample.divergences), fontsize=8, color="#444444")
    return figure


def _panel(part: SubFigure, *where: int) -> Axes:
    axes = part.add_subplot(*where)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=7)
    axes.locator_params(nbins=4)
    return axes


def _draw_histogram(axes: Axes, sample: Sample, index: int) -> None:
    problem, draws = sample.problem, sample.values[:, :, index].ravel()
    unknown, (low, high) = problem.unknowns[index], np.quantile(draws, [0.001, 0.999])
    axes.hist(draws, bins=40, range=(low, high), density=True, color=_POSTERIOR, alpha=0.6)
    margin = 0.3 * (high - low)
    grid = np.linspace(max(low - margin, unknown.low), min(high + margin, unknown.high), 202)[1:-1]
    if unknown.family.prior:
        parameters = program_of(problem.network, [other.key for other in problem.unknowns])
        registers = DeclaredParameter(parameters, unknown.family, unknown.member).prior_arguments()
        arguments = parameters.at(registers, np.median(sample.values, axis=(0, 1)))
        prior = np.exp(numeric.log_density(unknown.family.prior.expr.form, grid, arguments))
    else:
        prior = np.full(len(grid), 1 / (unknown.high - unknown.low))
    top = axes.get_ylim()[1]
    axes.plot(grid, prior, color=_PRIOR, linewidth=1.2)
    axes.set(yticks=[], ylim=(0, 1.1 * top))


def _draw_pairs(part: SubFigure, sample: Sample, paired: list[int]) -> None:
    values, size = sample.values.reshape(-1, len(sample.names)), len(paired) - 1
    some, diverged = values[:: math.ceil(len(values) / _MOST_DOTS)], values[:0]
    if sample.divergences:
        diverged = values[sample.statistics["diverging"].ravel() > 0]
    for row, down in enumerate(paired[1:]):
        for column, along in enumerate(paired[: row + 1]):
            axes = _panel(part, size, size, row * size + column + 1)
            axes.plot(some[:, along], some[:, down], ".", color=_POSTERIOR, markersize=2, alpha=0.3, rasterized=True)
            axes.plot(diverged[:, along], diverged[:, down], ".", color="red", markersize=3)
            axes.set_xlabel(shortened(sample.names[along], 16) * (row == size - 1), fontsize=9, **LITERAL)
            axes.set_ylabel(shortened(sample.names[down], 16) * (column == 0), fontsize=9, **LITERAL)
