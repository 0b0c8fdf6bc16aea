"""Opens whatever may stand as MODEL."""

from os import PathLike
from pathlib import Path

from epidsl.diagnostics.records import Source
from epidsl.model.files import open_model as find_model


def open_model(name: str | PathLike[str]) -> tuple[Source, Path]:
    """The `.epi` text of a file or a bundled model, and the folder of its tables."""
    return find_model(name)
