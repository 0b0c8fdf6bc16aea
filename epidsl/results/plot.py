"""A figure of runs: a panel for each variable, so that each has its own scale."""

import math
import textwrap
from collections.abc import Sequence

from epidsl.results.columns import Variable
from epidsl.results.ensemble import Ensemble
from epidsl.results.figure import LITERAL, StandaloneFigure
from epidsl.results.panel import MOST_PATHS, draw_panel, is_crowded
from epidsl.results.wording import counted, shortened

_MOST_PANELS = 16
# Sizes are in inches.
_PANEL_WIDTH, _PANEL_HEIGHT, _LEGEND_WIDTH = 3.3, 2.4, 1.2
_LEAST_WIDTH, _LEAST_HEIGHT, _TEXT_HEIGHT = 6.4, 3.4, 0.7
_TITLE_LETTERS_PER_INCH, _CAPTION_LETTERS_PER_INCH = 9, 15


def draw(ensemble: Ensemble, chosen: Sequence[Variable] | None) -> StandaloneFigure:
    """All the chosen variables; or if there is no choice, as many of the headline ones as stay legible."""
    wanted = ensemble.headline if chosen is None else chosen
    shown = wanted[:_MOST_PANELS] if chosen is None else wanted
    rows, columns = _grid(len(shown))
    has_legend = any(len(variable.members) > 1 for variable in shown)
    width = max(_LEAST_WIDTH, columns * (_PANEL_WIDTH + has_legend * _LEGEND_WIDTH))
    height = max(_LEAST_HEIGHT, rows * _PANEL_HEIGHT) + _TEXT_HEIGHT
    figure = StandaloneFigure(figsize=(width, height), layout="constrained")
    unit = ensemble.provenance.unit
    for place, variable in enumerate(shown):
        axes = figure.add_subplot(rows, columns, place + 1)
        draw_panel(axes, ensemble, variable)
        if place + columns >= len(shown):
            axes.set_xlabel(f"time ({shortened(unit, 24)})" if unit else "time", fontsize=9, **LITERAL)
        if variable.kind == "compartment":
            axes.set_ylabel("individuals", fontsize=9)
    title = _wrapped(shortened(ensemble.provenance.title, 200), width * _TITLE_LETTERS_PER_INCH)
    figure.suptitle(title, fontsize=12, **LITERAL)
    caption = _wrapped(_caption(ensemble, shown, len(wanted)), width * _CAPTION_LETTERS_PER_INCH)
    figure.supxlabel(caption, fontsize=8, color="#444444", **LITERAL)
    return figure


def _grid(panels: int) -> tuple[int, int]:
    columns = max(1, math.ceil(math.sqrt(panels)))
    rows = math.ceil(panels / columns)
    return (1, 3) if panels == 3 else (rows, columns)


def _caption(ensemble: Ensemble, shown: Sequence[Variable], wanted: int) -> str:
    runs, provenance = counted(ensemble.runs, "run"), ensemble.provenance
    what = f"Line: mean of {runs}; band: their central 95%" if ensemble.runs > MOST_PATHS else runs
    sentences = [f"{what} ({shortened(', '.join(provenance.choices), 160)}, seed {provenance.seed})."]
    if any(map(is_crowded, shown)):
        sentences.append("In a large family the members with the highest peaks are named; grey: the others' means.")
    if len(shown) < wanted:
        sentences.append(f"Only the first {len(shown)} of {wanted:,} variables are shown; choose others with vars.")
    return " ".join(sentences)


def _wrapped(text: str, letters: float) -> str:
    return textwrap.fill(text, int(letters))
