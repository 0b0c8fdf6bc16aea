"""A document as Markdown with LaTeX formulas. Figures are within the file, at its end."""

import re
from base64 import b64encode
from collections.abc import Sequence

from epidsl.diagnostics.records import printable
from epidsl.report.diagram.forms import as_svg
from epidsl.report.equations import document as doc
from epidsl.report.latex import as_latex, latex_pieces
from epidsl.report.stability.charts import chart_svg

_TERMS_IN_A_LINE = 6


def as_markdown(blocks: Sequence[doc.Block]) -> str:
    parts: list[str] = []
    images: list[str] = []
    for block in blocks:
        if isinstance(block, doc.Diagram | doc.Chart):
            svg = chart_svg(block) if isinstance(block, doc.Chart) else as_svg(block.drawing, "Diagram")
            name = f"figure{len(images) + 1}"
            images.append(f"[{name}]: data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}")
            parts += [
                f"![Figure {len(images)}][{name}]",
                *([_plain(block.caption)] if isinstance(block, doc.Chart) else []),
            ]
        else:
            parts.append(_block(block))
    return "\n\n".join([*parts, *images]) + "\n"


def _block(block: doc.Heading | doc.Paragraph | doc.Bullets | doc.Formula | doc.Matrix | doc.Table) -> str:
    match block:
        case doc.Heading():
            return f"{'#' * block.level} {_plain(block.text)}"
        case doc.Paragraph():
            return f"**{_plain(block.text)}**" if block.strong else _plain(block.text)
        case doc.Bullets():
            return "\n".join(f"- {_plain(item)}" for item in block.items)
        case doc.Formula():
            parts = latex_pieces(doc.pieces(block))
            lines = [" ".join(parts[at : at + _TERMS_IN_A_LINE]) for at in range(0, len(parts), _TERMS_IN_A_LINE)]
            broken = r"\begin{aligned} & " + r" \\ & \quad ".join(lines) + r" \end{aligned}"
            return f"$$\n{_inert(broken if lines[1:] else lines[0])}\n$$"
        case doc.Matrix():
            return f"$$\n{as_latex(block.name)} = {_inert(as_latex(block.entries))}\n$$"
    rows = [map(_cell, block.head), ["---"] * len(block.head), *(map(_cell, row) for row in block.rows)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _cell(cell: doc.Inline) -> str:
    return _plain(cell) if isinstance(cell, str) else "$" + _inert(as_latex(cell)).replace("|", r"\vert ") + "$"


def _inert(latex: str) -> str:
    """A viewer that sets no formulas would take a label such as `![a](b)` for a picture."""
    return latex.replace("](", "]{}(")


def _plain(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|$&#~]", r"\\\g<0>", printable(text))
