"""The figure as SVG, TikZ or DOT."""

from html import escape

from epidsl.diagnostics.records import printable
from epidsl.model.network import Network
from epidsl.model.spec import Spec
from epidsl.report.diagram.drawing import Curve, Drawing, Text
from epidsl.report.diagram.flows import graph_of
from epidsl.report.diagram.labels import SMALL, THIN_SPACE, Line, Run, typeset
from epidsl.report.latex import GREEK_COMMANDS, escaped

_HEAD = 8
_FONTS = "'STIX Two Text', 'Times New Roman', 'Liberation Serif', serif"
_TEX_SIGNS = {"−": "-", "·": r"\cdot", "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "…": r"\dots", THIN_SPACE: r"\,"}


def _shaft_and_head(curve: Curve) -> tuple[list[complex], list[complex]]:
    tip = curve.points[-1]
    along = (tip - curve.points[-2]) / abs(tip - curve.points[-2]) * _HEAD * (0.8 if curve.dashed else 1)
    shaft = [*curve.points[:-2], curve.points[-2] - along / 2, tip - along / 2]
    return shaft, [tip, tip - along * (1 + 0.38j), tip - along * (1 - 0.38j)]


def as_svg(drawing: Drawing, title: str) -> str:
    low, size = drawing.frame[0], drawing.frame[1] - drawing.frame[0]
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" width="{size.real:.0f}" height="{size.imag:.0f}" '
        f'viewBox="{_pairs([low, size])}" font-family="{_FONTS}">',
        f"<title>{escape(printable(title))}</title>",
        _rectangle(*drawing.frame, 'fill="white"'),
    ]
    for curve in drawing.curves:
        (start, *rest), head = _shaft_and_head(curve)
        colour, dashes = ("#b4442c", ' stroke-dasharray="4 3"') if curve.dashed else ("#222", "")
        path = f"M{_pairs([start])} C{_pairs(rest)}"
        parts.append(f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="1.2"{dashes}/>')
        parts.append(f'<polygon points="{_pairs(head)}" fill="{colour}"/>')
    parts += [_rectangle(*box, 'rx="5" fill="#eef2f7" stroke="#222" stroke-width="1.3"') for box in drawing.boxes]
    return "\n".join([*parts, *map(_svg_text, drawing.texts), "</svg>\n"])


def _pairs(points: list[complex]) -> str:
    return " ".join(f"{point.real:.1f} {point.imag:.1f}" for point in points)


def _rectangle(low: complex, high: complex, style: str) -> str:
    size = high - low
    return f'<rect x="{low.real:.1f}" y="{low.imag:.1f}" width="{size.real:.1f}" height="{size.imag:.1f}" {style}/>'


def _svg_text(text: Text) -> str:
    spans, lowered = [], 0.0
    for run in text.line:
        shift = {-1: 0.22, 0: 0, 1: -0.38}[run.level] * text.size
        style = ' font-style="italic"' * run.italic + f' font-size="{text.size * SMALL:.1f}"' * bool(run.level)
        spans.append(f'<tspan dy="{shift - lowered:.1f}"{style}>{escape(run.text)}</tspan>')
        lowered = shift
    position = f'x="{text.at.real:.1f}" y="{text.at.imag:.1f}" text-anchor="middle"'
    return f'<text {position} font-size="{text.size}">{"".join(spans)}</text>'


def as_tikz(drawing: Drawing) -> str:
    def point(at: complex) -> str:
        return f"({at.real:.1f},{at.imag:.1f})"

    parts = [r"\begin{tikzpicture}[x=0.7pt, y=-0.7pt, line width=0.6pt]"]
    for curve in drawing.curves:
        (start, *rest), head = _shaft_and_head(curve)
        colour = "red!70!black" if curve.dashed else "black"
        pieces = [map(point, rest[at : at + 3]) for at in range(0, len(rest), 3)]
        path = "".join(f" .. controls {first} and {second} .. {end}" for first, second, end in pieces)
        parts.append(rf"\draw[{colour}{', dashed' * curve.dashed}] {point(start)}{path};")
        parts.append(rf"\fill[{colour}] {' -- '.join(map(point, head))} -- cycle;")
    parts += [rf"\draw[rounded corners=3pt, fill=black!5] {point(a)} rectangle {point(b)};" for a, b in drawing.boxes]
    for text in drawing.texts:
        words = "".join(map(_tex_run, text.line))
        parts.append(rf"\node[anchor=base, inner sep=0, scale={text.size / 16:.2f}] at {point(text.at)} {{{words}}};")
    return "\n".join([*parts, r"\end{tikzpicture}"])


def _tex_run(run: Run) -> str:
    signs = GREEK_COMMANDS | _TEX_SIGNS
    text = "".join(f"${signs[letter]}$" if letter in signs else escaped(letter) for letter in run.text)
    text = rf"\textit{{{text}}}" if run.italic else text
    return {-1: rf"\textsubscript{{{text}}}", 0: text, 1: rf"\textsuperscript{{{text}}}"}[run.level]


def as_dot(spec: Spec, network: Network | None = None) -> str:
    """For Graphviz, which lays it out itself. A flow with catalysts passes through a point that they lead to."""
    boxes, flows = graph_of(spec, network)
    nodes = {name: f"box{position}" for position, name in enumerate(boxes)}
    lines = ["rankdir=LR", 'node [shape=box, style="rounded,filled", fillcolor="#eef2f7"]']
    lines += [f"{nodes[name]} [label=<{_dot_text(typeset(text))}>]" for name, text in boxes.items()]
    for position, flow in enumerate(flows):
        source, target = (nodes[end] if end else f"outside{position}" for end in (flow.source, flow.target))
        label = "<br/>".join(_dot_text(typeset(text)) for text in flow.labels)
        if not (flow.source and flow.target):
            lines.append(f"outside{position} [shape=point, style=invis]")
        if flow.catalysts:
            lines += [f"via{position} [shape=point]", f"{source} -> via{position} [arrowhead=none]"]
            lines += [f"{nodes[name]} -> via{position} [style=dashed, constraint=false]" for name in flow.catalysts]
            source = f"via{position}"
        lines.append(f"{source} -> {target} [label=<{label}>]")
    return "digraph model {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"


def _dot_text(line: Line) -> str:
    tags = {-1: "<sub>{}</sub>", 0: "{}", 1: "<sup>{}</sup>"}
    return "".join(tags[run.level].format(escape(run.text)) for run in line)
