"""A model as it shows itself in Jupyter: its text, its diagram, and what `check` says."""

from collections.abc import Sequence
from html import escape

from pygments import highlight
from pygments.formatters.html import HtmlFormatter

from epidsl.diagnostics.records import Diagnostic, printable
from epidsl.model.network import Network
from epidsl.model.spec import Spec
from epidsl.report.account import Account
from epidsl.report.diagram.drawing import draw
from epidsl.report.diagram.forms import as_svg
from epidsl.results.overview import fragment, image
from epidsl.syntax.highlight import EpiLexer

_MOST_LINES = 400
_MOST_ARROWS_DRAWN = 60
# Both colours are set, so that the text reads the same in a dark theme.
_TEXT_STYLE = "color: #222; background: #f8f8f8; padding: 0.6em; max-height: 32em; overflow: auto"


def model_html(spec: Spec, network: Network | None, warnings: Sequence[Diagnostic]) -> str:
    """`network` is None for a model whose size depends on a param that has no value yet."""
    account = Account(spec.source.name, tuple(warnings), network)
    said = "\n\n".join(map(str, [*warnings, account]))
    return fragment(_text(spec), _diagram(spec, network), f"<pre>{escape(said)}</pre>")


def _text(spec: Spec) -> str:
    lines = spec.source.text.rstrip().split("\n")
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"# … and {len(lines) - _MOST_LINES:,} more lines"]
    text = "\n".join(printable(line.expandtabs()) for line in lines)
    formatter = HtmlFormatter(noclasses=True, nowrap=True)
    return f'<pre style="{_TEXT_STYLE}">{highlight(text, EpiLexer(), formatter)}</pre>'


def _diagram(spec: Spec, network: Network | None) -> str:
    if len(spec.arrows) > _MOST_ARROWS_DRAWN:
        return "<p>The diagram is too large to show here; <code>epidsl show diagram</code> draws it.</p>"
    svg = as_svg(draw(spec, network), spec.title or spec.source.name)
    return image("image/svg+xml", svg.encode(), "The compartments and their arrows")
