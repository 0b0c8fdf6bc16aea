"""A matplotlib figure that needs no pyplot, and text that is drawn as it was typed."""

import warnings
from io import BytesIO
from typing import Any

from matplotlib import rc_context
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

# Journals ask for real, editable text; and the same figure should give the same bytes.
_EXPORT_SETTINGS: dict[Any, Any] = {"svg.fonttype": "none", "pdf.fonttype": 42, "svg.hashsalt": "epidsl"}
_NO_DATE = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


class StandaloneFigure(Figure):
    def render(self, form: str, dpi: int = 200) -> bytes:
        """The figure as a `png`, `svg` or `pdf` file."""
        image = BytesIO()
        with rc_context(_EXPORT_SETTINGS):
            self.savefig(image, format=form, dpi=dpi, metadata=_NO_DATE.get(form))
        return image.getvalue()

    def draw(self, renderer: RendererBase) -> None:
        # A letter that the font lacks is plain to see, as a box.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        """Jupyter shows a plain Figure only once pyplot has chosen a backend."""
        return self.render("png", dpi=100)
