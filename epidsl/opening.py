"""Opens a model: a `.epi` file, an SBML file or a bundled model."""

from os import PathLike
from pathlib import Path

from epidsl.diagnostics.records import Source
from epidsl.model import files

SBML_ENDINGS = (".xml", ".sbml")


def open_model(name: str | PathLike[str]) -> tuple[Source, Path]:
    """The `.epi` text of a file, an SBML file or a bundled model; and the folder of its tables."""
    source, folder = files.open_model(name)
    if source.name.lower().endswith(SBML_ENDINGS) or source.text.lstrip().startswith("<"):
        from epidsl.sbml.reading import from_sbml

        source = from_sbml(source)
    return source, folder
