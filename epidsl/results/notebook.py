"""A result as it shows itself in Jupyter."""

from base64 import b64encode
from collections.abc import Iterable
from html import escape

from epidsl.diagnostics.records import printable
from epidsl.results.columns import column_names
from epidsl.results.ensemble import Ensemble
from epidsl.results.overview import FIGURE_NAMES, figures_of, heading, row_names
from epidsl.results.summary import mean


def result_html(ensemble: Ensemble) -> str:
    from epidsl.results.plot import draw

    names, total = row_names(ensemble.headline, everything=False), len(column_names(ensemble.headline))
    rows = [_row("td", [name, *figures_of(ensemble.t, mean(ensemble.column(name)))]) for name in names]
    cut = f"; {len(names):,} of {total:,} columns shown" if len(names) < total else ""
    return fragment(
        f"<p>{escape(printable(heading(ensemble)))}, seed {ensemble.provenance.seed}{cut}</p>",
        f"<table><thead>{_row('th', ['', *FIGURE_NAMES])}</thead><tbody>{''.join(rows)}</tbody></table>",
        image("image/png", draw(ensemble, None).render("png", dpi=100), "The plot of the runs"),
    )


def fragment(*parts: str) -> str:
    """The classes keep MathJax from typesetting what stands between dollar signs in a user's text."""
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def image(media_type: str, content: bytes, description: str) -> str:
    source = f"data:{media_type};base64,{b64encode(content).decode()}"
    return f'<img style="max-width: 100%" alt="{escape(description)}" src="{source}"/>'


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(printable(cell))}</{tag}>' for cell in cells)}</tr>"
