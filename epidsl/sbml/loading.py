"""Text to a libsbml model, refusing what is not sound SBML. Nothing but the text is read."""

import re

from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.records import Source
from epidsl.sbml.document import Document, invalid_at, libsbml
from epidsl.sbml.screen import HARMLESS, Screen

_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")
# libsbml's numbers for faults in annotations, SBO terms, notes and histories, none of which is mathematics.
_COSMETIC = {*range(10401, 10405), *range(10701, 10720), *range(10801, 10805), *range(99401, 99408), 10308, 10309}
# Nor is an empty list, or the order of a model's lists.
_COSMETIC |= {libsbml.EmptyListElement, libsbml.EmptyListInReaction, libsbml.EmptyListInKineticLaw}
_COSMETIC |= {libsbml.IncorrectOrderInModel}
# Files from the first years of Level 3 lack attributes of events.
_HAVE_DEFAULTS = (libsbml.AllowedAttributesOnEvent, libsbml.AllowedAttributesOnTrigger)


def read_document(source: Source, found: Collector) -> Document:
    """Raises `ModelError`."""
    document = Document(source, found)
    # The text is decoded already, whatever encoding it declares.
    declared = _DECLARATION.match(source.text)
    blank = re.sub(".", " ", declared[0]) if declared else ""
    text = blank + source.text[len(blank) :]
    with found.attempt():
        Screen(document).read(text)
    found.raise_if_failed()
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    document.tree = libsbml.readSBMLFromString(declaration + text.removeprefix(" " * len(declaration)))
    for error in map(document.tree.getError, range(document.tree.getNumErrors())):
        cosmetic = error.getPackage() in HARMLESS or error.getErrorId() in _COSMETIC
        if error.getErrorId() in _HAVE_DEFAULTS and "missing" in error.getMessage():
            message = "an attribute that Level 3 requires is missing here, and is taken to be true, as in Level 2"
            document.warn(error, message, "give 'useValuesFromTriggerTime', 'initialValue' and 'persistent'")
        elif (error.isError() or error.isFatal()) and not cosmetic:
            detail = error.getMessage().strip().rpartition("\n")[2].strip()
            found.add(invalid_at(document.place(error), f"{error.getShortMessage()}. {detail}").diagnostic)
    if document.tree.getModel() is None and not found.failed:
        found.add(document.invalid(document.tree, "it has no model").diagnostic)
    found.raise_if_failed()
    return document
