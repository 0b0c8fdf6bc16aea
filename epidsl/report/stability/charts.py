"""A chart as SVG, by matplotlib, and as pgfplots."""

import re
from itertools import cycle
from typing import Any

from epidsl.diagnostics.records import printable
from epidsl.report.equations.document import Axis, Chart, Point, Text, written
from epidsl.report.latex import as_latex, escaped
from epidsl.symbolic.printing import as_epi

_STABLE, _UNSTABLE = "1f4e79", "b4442c"
_AREAS = ("c9d6e3", "e69f00", "56b4e9", "009e73", "f0e442", "0072b2", "d55e00", "cc79a7", "777777", "332288")
_MARKERS = {"transcritical": ("o", "*"), "fold": ("s", "square*"), "hopf": ("D", "diamond*"), "model": ("P", "+")}
_MARKERS["flip"] = ("^", "triangle*")
_MARK_NAMES = {"hopf": "Hopf", "model": "the model's values"}


def chart_svg(chart: Chart) -> str:
    from matplotlib.collections import PolyCollection
    from matplotlib.ticker import ScalarFormatter

    from epidsl.results.figure import LITERAL, StandaloneFigure

    size = (6.2, 2.5) if chart.small else (7.2, 4.2 + (1 + 0.2 * len(chart.areas)) * bool(chart.areas))
    figure = StandaloneFigure(figsize=size, layout="constrained")
    axes = figure.add_subplot()
    for (name, cells), colour in zip(chart.areas, cycle(_AREAS), strict=False):
        shapes = [[(a, b), (c, b), (c, d), (a, d)] for (a, b), (c, d) in cells]
        axes.add_collection(PolyCollection(shapes, color=f"#{colour}", linewidth=0.3, label=printable(name)))
    for stable, points in chart.lines:
        style, colour, name = ("-", _STABLE, "stable") if stable else ("--", _UNSTABLE, "not stable")
        axes.plot(*zip(*points, strict=True), style, color=f"#{colour}", label=name)
    for name, point in chart.marks:
        axes.plot(*point, _MARKERS[name][0], color="black", mfc="white", label=_MARK_NAMES.get(name, name))
    for side, axis in (("x", chart.x), ("y", chart.y)):
        axes.set(**{f"{side}scale": "log" if axis.logarithmic else "linear", f"{side}lim": (axis.low, axis.high)})
        getattr(axes, f"set_{side}label")(**_label(axis.label, LITERAL, side))
    for formatter in (axes.xaxis.get_major_formatter(), axes.yaxis.get_major_formatter()):
        if isinstance(formatter, ScalarFormatter):
            formatter.set_useMathText(True)
            formatter.set_useOffset(False)
    handles = dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
    if handles:
        columns = 1 if chart.small or chart.areas else len(handles)
        where: Any = "outside right center" if chart.small else "outside lower center"
        legend = figure.legend(handles.values(), handles, loc=where, ncols=columns, frameon=False)
        for text in legend.get_texts():
            text.set(**LITERAL)
    svg = figure.render("svg").decode()
    before, _, rest = svg[svg.index("<svg") :].partition("<metadata>")
    return before + rest.partition("</metadata>")[2]


def _label(label: Text, literal: dict[str, Any], side: str) -> dict[str, Any]:
    """Matplotlib sets a label as a formula only if it is made of the simplest commands, which it surely knows."""
    latex = written(label, lambda words: words.replace("$", "?"), lambda expr: f"${as_latex(expr)}$")
    is_simple = re.fullmatch(r"([A-Za-z0-9 ,+{}_$]|\\(?!text)[A-Za-z]+)*", latex) and not isinstance(label, str)
    if is_simple:
        return {f"{side}label": latex, **literal, "parse_math": True}
    return {f"{side}label": printable(written(label, str, as_epi)), **literal}


def chart_pgfplots(chart: Chart) -> str:
    size, where = "width=14cm, height=9cm", "at={(0.5,-0.18)}, anchor=north"
    if chart.small:
        size, where = "width=9cm, height=5cm", "at={(1.03,0.5)}, anchor=west"
    legend = f"legend style={{{where}, draw=none}}, legend cell align=left"
    options = [_axis("x", chart.x), _axis("y", chart.y), size, "axis on top", legend]
    plots: list[tuple[str, str, str]] = []
    for (name, cells), colour in zip(chart.areas, cycle(_AREAS), strict=False):
        style = f"area legend, draw={_colour(colour)}, fill={_colour(colour)}"
        boxes = " ".join(f"{_point(low)} rectangle {_point(high)}" for low, high in cells)
        plots.append((name, style, rf"\path[{style.partition(',')[2]}] {boxes};"))
    for stable, points in chart.lines:
        style = f"thick, color={_colour(_STABLE)}" if stable else f"thick, dashed, color={_colour(_UNSTABLE)}"
        plots.append(("stable" if stable else "not stable", style, _plot(style, list(points))))
    for name, point in chart.marks:
        style = f"only marks, mark={_MARKERS[name][1]}"
        plots.append((_MARK_NAMES.get(name, name), style, _plot(style, [point])))
    styles = {name: style for name, style, _ in plots}
    entries = [rf"\addlegendimage{{{style}}}\addlegendentry{{{escaped(name)}}}" for name, style in styles.items()]
    lines = [rf"\begin{{tikzpicture}}\begin{{axis}}[{', '.join(options)}]", *entries, *(code for *_, code in plots)]
    # An axis without a plot ignores its limits.
    lines.append(_plot("draw=none", [(chart.x.low, chart.y.low)]))
    return "\n".join([*lines, r"\end{axis}\end{tikzpicture}"])


def _axis(side: str, axis: Axis) -> str:
    label = written(axis.label, escaped, lambda expr: f"${as_latex(expr)}$")
    limits = f"{side}min={axis.low:.8g}, {side}max={axis.high:.8g}, {side}label={{{label}}}"
    return limits + f", {side}mode=log" * axis.logarithmic


def _plot(style: str, points: list[Point]) -> str:
    return rf"\addplot[{style}, forget plot] coordinates {{{' '.join(map(_point, points))}}};"


def _point(point: Point) -> str:
    return f"({point[0]:.8g},{point[1]:.8g})"


def _colour(code: str) -> str:
    red, green, blue = bytes.fromhex(code)
    return f"{{rgb,255:red,{red};green,{green};blue,{blue}}}"
