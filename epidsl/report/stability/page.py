"""A document as one HTML page that needs no network and no script: formulas are MathML, and figures SVG."""

import re
from collections.abc import Sequence
from functools import lru_cache
from html import escape, unescape
from xml.etree.ElementTree import Element, SubElement, tostring

from latex2mathml.converter import convert_to_element

from epidsl.diagnostics.records import printable
from epidsl.report.diagram.forms import as_svg
from epidsl.report.equations import document as doc
from epidsl.report.latex import ESCAPES, as_latex, latex_pieces
from epidsl.report.stability.charts import chart_svg

_STYLE = """
.epidsl { max-width: 58rem; margin: 0 auto; padding: 1rem 1.5rem; background: white; color: #1c1c1c;
  font: 17px/1.5 Georgia, 'Liberation Serif', serif; overflow-wrap: break-word }
.epidsl h1, .epidsl h2, .epidsl h3 { font-family: system-ui, sans-serif; line-height: 1.25 }
.epidsl h2 { margin-top: 2.2rem; padding-bottom: .2rem; border-bottom: 1px solid #ccc; font-size: 1.3rem }
.epidsl h3 { margin-top: 1.8rem; font-size: 1.08rem }
.epidsl .verdict { padding: .8rem 1rem; border-left: 4px solid #2a5d8f; background: #eef2f7 }
.epidsl .wide { overflow-x: auto; overflow-y: hidden; padding: .35rem 0 }
.epidsl .formula { padding-left: 3.5rem; text-indent: -2rem }
.epidsl math { font-family: 'Latin Modern Math', 'STIX Two Math', 'Cambria Math', math; font-size: 1.05em;
  math-style: normal; text-indent: 0; margin: .15rem 0 }
.epidsl mtd { padding: .25em .55em; math-style: normal }
.epidsl .tall { margin: 0 .15em; padding: .1em .25em; border-inline: 1.5px solid; border-radius: .45em / 35% }
.epidsl .tall > mo:first-child, .epidsl .tall > mo:last-child { display: none }
.epidsl table { border-collapse: collapse; margin-left: 1.5rem; border-block: 1.5px solid #444 }
.epidsl th { border-bottom: 1px solid #888 }
.epidsl th, .epidsl td { padding: .2rem .8rem; text-align: left; font-variant-numeric: lining-nums tabular-nums }
.epidsl .statement { margin-top: 1.2rem; padding-left: .9rem; border-left: 3px solid #b9c6d6 }
.epidsl .proof::after { content: '\\220E'; display: block; text-align: right; margin-top: -.8rem }
.epidsl nav ol { columns: 2 }
.epidsl nav a { color: #2a5d8f; text-decoration: none }
.epidsl p math, .epidsl li math, .epidsl figcaption math { math-style: compact; margin: 0 }
.epidsl figure { margin: 1.2rem 0; text-align: center }
.epidsl figcaption { font-size: .9em; color: #444 }
.epidsl svg { max-width: 100%; height: auto }
"""
_WORDS = re.compile(r"\\text\{((?:\\text[a-z]+\{\}|\\.|[^{}\\])*)\}")
_PLAIN = {command: character for character, command in ESCAPES.items()}
_ESCAPE = re.compile("|".join(map(re.escape, _PLAIN)))


def as_page(blocks: Sequence[doc.Block], title: str) -> str:
    head = '<meta charset="utf-8">\n<meta name="viewport" content="width=device-width, initial-scale=1">'
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<head>\n{head}\n<title>{_plain(title)}</title>\n</head>\n'
        f"<body>\n{as_fragment(blocks)}\n</body>\n</html>\n"
    )


def as_fragment(blocks: Sequence[doc.Block]) -> str:
    """The page's body. Its styles affect nothing outside it, so it can stand in a notebook."""
    return "\n".join([f"<style>{_STYLE}</style>", '<div class="epidsl">', *map(_block, blocks), "</div>"])


def _block(block: doc.Block) -> str:
    match block:
        case doc.Heading():
            anchor, number = (f' id="section-{block.number}"', f"{block.number}. ") if block.number else ("", "")
            return f"<h{block.level}{anchor}>{number}{_text(block.text)}</h{block.level}>"
        case doc.Paragraph():
            return f'<p class="verdict">{_text(block.text)}</p>' if block.strong else f"<p>{_text(block.text)}</p>"
        case doc.Bullets():
            return f"<ul>{''.join(f'<li>{_text(item)}</li>' for item in block.items)}</ul>"
        case doc.Contents():
            links = (f'<li><a href="#section-{part.number}">{_text(part.text)}</a></li>' for part in block.sections)
            return f"<nav><h2>Contents</h2><ol>{''.join(links)}</ol></nav>"
        case doc.Statement():
            claim = _led(f"<strong>{block.kind} {block.number}</strong> ({_plain(block.title)}).", block.claim)
            proof = f'<div class="proof">{_led("<em>Proof.</em>", block.proof)}</div>' if block.proof else ""
            return f'<div class="statement">{claim}</div>\n{proof}'
        case doc.Formula():
            # A browser breaks no formula, so each term is one of its own.
            first, *rest = latex_pieces(doc.pieces(block))
            parts = [_mathml(first), *(_mathml(f"{{}} {part}") for part in rest)]
            return f'<div class="wide formula">{"<wbr>".join(parts)}</div>'
        case doc.Matrix():
            return f'<div class="wide formula">{_mathml(f"{as_latex(block.name)} = {as_latex(block.entries)}")}</div>'
        case doc.Table():
            head = "".join(f"<th>{_text(cell)}</th>" for cell in block.head)
            rows = "".join(f"<tr>{''.join(f'<td>{_text(cell)}</td>' for cell in row)}</tr>\n" for row in block.rows)
            return f'<div class="wide"><table>\n<tr>{head}</tr>\n{rows}</table></div>'
        case doc.Diagram():
            return f"<figure>{as_svg(block.drawing, 'Diagram')}</figure>"
    kind = ' class="small"' * block.small
    return f"<figure{kind}>{chart_svg(block)}<figcaption>{_text(block.caption)}</figcaption></figure>"


def _led(lead: str, blocks: Sequence[doc.Block]) -> str:
    body = "\n".join(map(_block, blocks))
    return f"<p>{lead} {body[3:]}" if body.startswith("<p>") else f"<p>{lead}</p>\n{body}"


def _text(text: doc.Text) -> str:
    return doc.written(text, _plain, lambda expr: _mathml(as_latex(expr)))


def _plain(text: str) -> str:
    return escape(printable(text), quote=False)


@lru_cache(1024)
def _mathml(latex: str) -> str:
    """Converts LaTeX. Text bypasses the converter, which neither reads LaTeX's escapes nor writes HTML's."""
    words: list[str] = []

    def numbered(found: re.Match[str]) -> str:
        words.append(_ESCAPE.sub(lambda command: _PLAIN[command[0]], found[1]))
        return rf"\text{{{len(words) - 1}}}"

    root = convert_to_element(_WORDS.sub(numbered, latex))
    root.attrib.clear()
    for element in root.iter():
        text = element.text or ""
        element.text = words[int(text)] if element.tag == "mtext" and text.isdigit() else unescape(text)
    # Brackets stretch only in a font for mathematics, which many machines lack, so tall ones are drawn as borders.
    for radical in [sign for sign in root.iter("msqrt") if _is_tall(sign)]:
        _as_power(radical)
    for row in root.iter("mrow"):
        ends = [(end.tag, end.text) for end in (*row[:1], *row[-1:])]
        if ends == [("mo", "("), ("mo", ")")] and _is_one_group(row) and _is_tall(row):
            row.set("class", "tall")
    return tostring(root, encoding="unicode", short_empty_elements=False)


def _is_tall(element: Element) -> bool:
    return any(part.tag in ("mfrac", "mtable") for part in element.iter())


def _as_power(radical: Element) -> None:
    """A root sign that does not stretch would seem to cover the numerator alone."""
    group = Element("mrow")
    SubElement(group, "mo").text = "("
    SubElement(group, "mrow").extend(list(radical))
    SubElement(group, "mo").text = ")"
    radical.tag, radical[:] = "msup", [group]
    SubElement(radical, "mn").text = "1/2"


def _is_one_group(row: Element) -> bool:
    """Whether the first bracket closes at the end, which it does not in `(a) + (b)`."""
    return not any(part.tag == "mo" and part.text in ("(", ")") for part in row[1:-1])
