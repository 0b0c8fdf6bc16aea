"""An SBML Level 3 document under construction. It is built as XML, as libsbml would round numbers to 15 digits."""

import re
from copy import deepcopy
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from epidsl.diagnostics.records import printable
from epidsl.sbml import terms
from epidsl.sbml.terms import Term

_LISTS = {
    "unitDefinition": "listOfUnitDefinitions",
    "compartment": "listOfCompartments",
    "species": "listOfSpecies",
    "parameter": "listOfParameters",
    "initialAssignment": "listOfInitialAssignments",
    "assignmentRule": "listOfRules",
    "rateRule": "listOfRules",
    "reaction": "listOfReactions",
    "event": "listOfEvents",
}


class Markup:
    def __init__(self, title: str | None) -> None:
        self._root = Element("sbml", xmlns="http://www.sbml.org/sbml/level3/version2/core", level="3", version="2")
        self.model = child(self._root, "model", name=title)
        self._lists = {name: Element(name) for name in _LISTS.values()}

    def add(self, tag: str, math: Term | None = None, /, **attributes: object) -> Element:
        return child(self._lists[_LISTS[tag]], tag, math, **attributes)

    def text(self, notes: list[str]) -> str:
        if notes:
            self.model.insert(0, Element("notes"))
            body = child(self.model[0], "body", xmlns="http://www.w3.org/1999/xhtml")
            for note in notes:
                child(body, "p").text = printable(note)
        self.model.extend(it for it in self._lists.values() if len(it))
        ElementTree.indent(self._root)
        text = ElementTree.tostring(self._root, encoding="unicode")
        return '<?xml version="1.0" encoding="UTF-8"?>\n' + re.sub(r"\s+(?=<sep )", "", text) + "\n"


def child(parent: Element, tag: str, math: Term | None = None, /, **attributes: object) -> Element:
    """An attribute that is None is left out."""
    element = SubElement(parent, tag, {key: _spelled(it) for key, it in attributes.items() if it is not None})
    if math is not None:
        formula = terms.as_truth(math) if tag == "trigger" else terms.as_number(math)
        SubElement(element, "math", xmlns="http://www.w3.org/1998/Math/MathML").append(deepcopy(formula.element))
    return element


def _spelled(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else printable(str(value))
