"""A document for the terminal. All is ASCII but the model's own names."""

import textwrap
from collections.abc import Sequence

from epidsl.diagnostics.records import printable
from epidsl.report.equations import document as doc
from epidsl.symbolic.printing import as_epi

_WIDTH = 100
_INDENT = "    "


def as_text(blocks: Sequence[doc.Block]) -> str:
    parts = []
    for block, following in zip(blocks, [*blocks[1:], None], strict=True):
        together = isinstance(block, doc.Formula) and isinstance(following, doc.Formula)
        parts += [*(printable(line).rstrip() for line in _lines(block)), *[""] * (not together)]
    return "\n".join(parts)


def _lines(block: doc.Block) -> list[str]:
    match block:
        case doc.Heading():
            title = f"{block.number}. " * bool(block.number) + _text(block.text)
            return [title, "=-."[block.level - 1] * min(len(title), _WIDTH)]
        case doc.Statement():
            proof = doc.led("Proof.", block.proof, "QED") if block.proof else []
            return as_text(
                [*doc.led(f"{block.kind} {block.number} ({block.title}).", block.claim), *proof]
            ).splitlines()
        case doc.Contents():
            return ["Contents", *(f"{_INDENT}{section.number}. {_text(section.text)}" for section in block.sections)]
        case doc.Paragraph():
            return _wrapped(block.text)
        case doc.Bullets():
            return [line for item in block.items for line in _wrapped(item, "- ", "  ")]
        case doc.Formula():
            text = " ".join(f"{sign} {as_epi(part)}".strip() for sign, part in doc.pieces(block))
            return _wrapped(text, _INDENT, 2 * _INDENT)
        case doc.Matrix():
            return _matrix(block)
        case doc.Table():
            return _table(block)
        case doc.Diagram():
            return ["The diagram is in the other forms of this report, and in 'epidsl show diagram'."]
    return ["The plot is in the other forms of this report, such as --out report.html."]


def _text(text: doc.Text) -> str:
    return doc.written(text, str, as_epi)


def _wrapped(text: doc.Text, first: str = "", later: str = "") -> list[str]:
    return textwrap.wrap(
        _text(text),
        _WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _aligned(rows: Sequence[Sequence[doc.Text]]) -> list[str]:
    texts = [list(map(_text, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    return ["   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in texts]


def _matrix(block: doc.Matrix) -> list[str]:
    rows = [f"{_INDENT}[ {row} ]" for row in _aligned(block.entries.tolist())]
    if all(len(row) <= _WIDTH + 20 for row in rows):
        return [f"{_INDENT}{block.name} =", *rows]
    entries = sorted(block.entries.todok().items())
    texts = [f"{block.name}[{row + 1},{column + 1}] = {as_epi(entry)}" for (row, column), entry in entries]
    return [*(line for text in texts for line in _wrapped(text, _INDENT, 2 * _INDENT)), f"{_INDENT}The rest are 0."]


def _table(block: doc.Table) -> list[str]:
    return [f"{_INDENT}{row}" for row in _aligned([block.head, *block.rows])]
