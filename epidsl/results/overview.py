"""The few numbers that sum up a result, for a terminal or a notebook."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from epidsl.diagnostics.records import printable
from epidsl.results.columns import Variable, column_names
from epidsl.results.ensemble import Ensemble, Floats
from epidsl.results.summary import mean
from epidsl.results.wording import counted
from epidsl.syntax.spelling import number_text

FIGURE_NAMES = ("start", "peak", "at t", "end")

_MOST_ROWS = 30
_MEMBERS_WHEN_CROWDED = 5


def row_names(variables: Sequence[Variable], everything: bool) -> Sequence[str]:
    if len(names := column_names(variables)) <= _MOST_ROWS:
        return names
    share = max(_MEMBERS_WHEN_CROWDED, _MOST_ROWS // len(variables))
    kept = [name for variable in variables for name in variable.columns[:share]]
    return kept if everything else kept[:_MOST_ROWS]


def heading(ensemble: Ensemble) -> str:
    provenance = ensemble.provenance
    span = f"t = {number_text(ensemble.t[0])}..{number_text(ensemble.t[-1])} {provenance.unit or ''}".rstrip()
    span += "" if ensemble.dates is None else f" ({ensemble.dates[0]}..{ensemble.dates[-1]})"
    averaged = [f"mean of {counted(ensemble.runs, 'run')}"] if ensemble.runs > 1 else []
    return f"{provenance.title}: {', '.join([span, *provenance.choices, *averaged])}"


def figures_of(t: Floats, curve: Floats) -> list[str]:
    """In the order of `FIGURE_NAMES`."""
    if np.isnan(curve).all():
        return ["nan", "nan", "-", "nan"]
    peak = np.nanargmax(curve)
    return [rounded_text(curve[0]), rounded_text(curve[peak]), f"{t[peak]:.7g}", rounded_text(curve[-1])]


def rounded_text(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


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
