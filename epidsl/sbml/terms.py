"""Builds SBML Level 3 and its MathML directly as XML, since libsbml would round numbers to 15 digits."""

import re
from copy import deepcopy
from dataclasses import dataclass, replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from epidsl.diagnostics.records import printable
from epidsl.ir.forms import scalars
from epidsl.ir.operations import Backend, Operation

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


@dataclass(frozen=True)
class MathTerm:
    """`initial` is the value at the start of a run; NaN where a param has none."""

    element: Element
    initial: float
    is_truth: bool = False


def _leaf(tag: str, text: str, **attributes: str) -> Element:
    element = Element(tag, attributes)
    element.text = text
    return element


def _holding(tag: str, *children: Element) -> Element:
    element = Element(tag)
    element.extend(children)
    return element


def number(value: float) -> MathTerm:
    if value < 0:
        return MATHML.negative(number(-value))
    text = repr(float(value)).removesuffix(".0")
    element = Element({"inf": "infinity", "nan": "notanumber"}[text]) if text.isalpha() else _leaf("cn", text)
    if "e" in text:
        mantissa, exponent = text.split("e")
        element = _leaf("cn", mantissa, type="e-notation")
        SubElement(element, "sep").tail = str(int(exponent))
    return MathTerm(element, value)


def named(name: str, initial: float) -> MathTerm:
    return MathTerm(_leaf("ci", name), initial)


def time(start: float) -> MathTerm:
    """SBML's time starts at 0."""
    clock = MathTerm(_leaf("csymbol", "t", encoding="text", definitionURL="http://www.sbml.org/sbml/symbols/time"), 0.0)
    return MATHML.plus(clock, number(start)) if start else clock


def delay(term: MathTerm, length: MathTerm) -> MathTerm:
    symbol = _leaf("csymbol", "delay", encoding="text", definitionURL="http://www.sbml.org/sbml/symbols/delay")
    return MathTerm(_holding("apply", symbol, term.element, length.element), term.initial)


def as_number(term: MathTerm) -> MathTerm:
    return MATHML.choose(term, number(1), number(0)) if term.is_truth else term


def as_truth(term: MathTerm) -> MathTerm:
    return term if term.is_truth else MATHML.unequal(term, number(0))


class NoMathML(Exception):
    """SBML lacks the function with this name."""


class _MathML(Backend[MathTerm]):
    literal = staticmethod(number)

    def apply(self, operation: Operation, *operands: MathTerm) -> MathTerm:
        if operation.mathml is None and operation.definition:
            return operation.definition(self, *operands)
        tag, converted = operation.mathml, as_truth if operation.kind == "logic" else as_number
        if tag is None:
            raise NoMathML(operation.spelling)
        first, *others = (converted(operand).element for operand in operands)
        is_longer = tag in ("plus", "times") and first.tag == "apply" and first[0].tag == tag
        element = _holding("apply", *(first if is_longer else (Element(tag), first)), *others)
        initial = getattr(scalars, operation.name)(*(operand.initial for operand in operands))
        return MathTerm(element, float(initial), operation.kind in ("comparison", "logic"))

    def choose(self, condition: MathTerm, a: MathTerm, b: MathTerm) -> MathTerm:
        piece = _holding("piece", as_number(a).element, as_truth(condition).element)
        otherwise = as_number(b).element
        rest = list(otherwise) if otherwise.tag == "piecewise" else [_holding("otherwise", otherwise)]
        return MathTerm(_holding("piecewise", piece, *rest), scalars.choose(condition.initial, a.initial, b.initial))

    def over(self, a: MathTerm, b: MathTerm) -> MathTerm:
        """`0/0` is 0 in a rate but not in SBML. That is spelled out where the divisor starts at 0."""
        ratio, initial = self.quotient(a, b), scalars.over(a.initial, b.initial)
        guarded = ratio if b.initial != 0 else self.choose(self.equal(a, number(0)), number(0), ratio)
        return replace(guarded, initial=initial)

    def mod(self, a: MathTerm, b: MathTerm) -> MathTerm:
        quotient = self.over(a, b)
        rest = self.minus(a, self.times(b, self.floor(quotient)))
        if not scalars.is_rounded(b.initial):
            return rest
        distance = self.absolute(self.minus(quotient, self.floor(self.plus(quotient, number(0.5)))))
        slack = self.times(number(scalars.QUOTIENT_SLACK), self.absolute(quotient))
        return self.choose(self.at_most(distance, slack), number(0), rest)


MATHML = _MathML()


class Markup:
    def __init__(self, title: str | None) -> None:
        self._root = Element("sbml", xmlns="http://www.sbml.org/sbml/level3/version2/core", level="3", version="2")
        self.model = child(self._root, "model", name=title)
        self._lists = {name: Element(name) for name in _LISTS.values()}

    def add(self, tag: str, math: MathTerm | None = None, /, **attributes: object) -> Element:
        return child(self._lists[_LISTS[tag]], tag, math, **attributes)

    def text(self, notes: list[str]) -> str:
        if notes:
            self.model.insert(0, Element("notes"))
            body = child(self.model[0], "body", xmlns="http://www.w3.org/1999/xhtml")
            for note in notes:
                child(body, "p").text = printable(note)
        self.model.extend(group for group in self._lists.values() if len(group))
        ElementTree.indent(self._root)
        text = ElementTree.tostring(self._root, encoding="unicode")
        return '<?xml version="1.0" encoding="UTF-8"?>\n' + re.sub(r"\s+(?=<sep )", "", text) + "\n"


def child(parent: Element, tag: str, math: MathTerm | None = None, /, **attributes: object) -> Element:
    """An attribute that is None is left out."""
    element = SubElement(parent, tag, {key: _spelled(value) for key, value in attributes.items() if value is not None})
    if math is not None:
        formula = as_truth(math) if tag == "trigger" else as_number(math)
        SubElement(element, "math", xmlns="http://www.w3.org/1998/Math/MathML").append(deepcopy(formula.element))
    return element


def _spelled(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else printable(str(value))
