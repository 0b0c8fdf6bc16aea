"""A document as Markdown with LaTeX formulas. Figures are within the file, at its end."""

import re
from base64 import b64encode
from collections.abc import Sequence
from itertools import pairwise

from epidsl.diagnostics.records import printable
from epidsl.report.diagram.forms import as_svg
from epidsl.report.equations import document as doc
from epidsl.report.latex import as_latex, latex_pieces
from epidsl.report.stability.charts import chart_svg
from epidsl.report.stability.widths import line_breaks


def as_markdown(blocks: Sequence[doc.Block]) -> str:
    parts: list[str] = []
    images: list[str] = []
    for block in blocks:
        if isinstance(block, doc.Diagram | doc.Chart):
            svg = chart_svg(block) if isinstance(block, doc.Chart) else as_svg(block.drawing, "Diagram")
            name = f"figure{len(images) + 1}"
            images.append(f"[{name}]: data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}")
            parts += [f"![Figure {len(images)}][{name}]", _text(block.caption) if isinstance(block, doc.Chart) else ""]
        else:
            parts.append(_block(block))
    return "\n\n".join(filter(None, [*parts, *images])) + "\n"


def _block(block: doc.Block) -> str:
    match block:
        case doc.Heading():
            return f"{'#' * block.level} {f'{block.number}. ' * bool(block.number)}{_text(block.text)}"
        case doc.Paragraph():
            return f"> {_text(block.text)}" if block.strong else _text(block.text)
        case doc.Bullets():
            return "\n".join(f"- {_text(item)}" for item in block.items)
        case doc.Contents():
            return "**Contents**\n\n" + "\n".join(f"{part.number}. {_text(part.text)}" for part in block.sections)
        case doc.Statement():
            parts = [f"**{block.kind} {block.number}** ({_plain(block.title)}).", *map(_block, block.claim)]
            return "\n\n".join(parts + ["*Proof.*", *map(_block, block.proof), "∎"] * bool(block.proof))
        case doc.Formula():
            parts = latex_pieces(doc.pieces(block))
            lines = [" ".join(parts[start:end]) for start, end in pairwise(line_breaks(doc.pieces(block)))]
            broken = r"\begin{aligned} & " + r" \\ & \quad ".join(lines) + r" \end{aligned}"
            return f"$$\n{_inert(broken if lines[1:] else lines[0])}\n$$"
        case doc.Matrix():
            return f"$$\n{as_latex(block.name)} = {_inert(as_latex(block.entries))}\n$$"
    assert isinstance(block, doc.Table)
    rows = [map(_text, block.head), ["---"] * len(block.head), *(map(_text, row) for row in block.rows)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _text(text: doc.Text) -> str:
    return doc.written(text, _plain, lambda expr: "$" + _inert(as_latex(expr)).replace("|", r"\vert ") + "$")


def _inert(latex: str) -> str:
    """A viewer that sets no formulas would take a label such as `![a](b)` for a picture."""
    return latex.replace("](", "]{}(")


def _plain(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|$&#~]", r"\\\g<0>", printable(text))
