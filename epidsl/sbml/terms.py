"""The MathML back end."""

from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element, SubElement

from epidsl.ir.forms import scalars
from epidsl.ir.operations import Backend, Operation


@dataclass(frozen=True)
class Term:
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


def number(value: float) -> Term:
    if value < 0:
        return MATHML.negative(number(-value))
    text = repr(float(value)).removesuffix(".0")
    element = Element({"inf": "infinity", "nan": "notanumber"}[text]) if text.isalpha() else _leaf("cn", text)
    if "e" in text:
        mantissa, exponent = text.split("e")
        element = _leaf("cn", mantissa, type="e-notation")
        SubElement(element, "sep").tail = str(int(exponent))
    return Term(element, value)


def named(name: str, initial: float) -> Term:
    return Term(_leaf("ci", name), initial)


def time(start: float) -> Term:
    """SBML's time starts at 0."""
    clock = Term(_leaf("csymbol", "t", encoding="text", definitionURL="http://www.sbml.org/sbml/symbols/time"), 0.0)
    return MATHML.plus(clock, number(start)) if start else clock


def as_number(term: Term) -> Term:
    return MATHML.choose(term, number(1), number(0)) if term.is_truth else term


def as_truth(term: Term) -> Term:
    return term if term.is_truth else MATHML.unequal(term, number(0))


class _MathML(Backend[Term]):
    def apply(self, operation: Operation, *operands: Term) -> Term:
        tag, converted = operation.mathml, as_truth if operation.kind == "logic" else as_number
        assert tag is not None
        first, *others = (converted(operand).element for operand in operands)
        is_longer = tag in ("plus", "times") and first.tag == "apply" and first[0].tag == tag
        element = _holding("apply", *(first if is_longer else (Element(tag), first)), *others)
        initial = getattr(scalars, operation.name)(*(operand.initial for operand in operands))
        return Term(element, float(initial), operation.kind in ("comparison", "logic"))

    def choose(self, condition: Term, a: Term, b: Term) -> Term:
        piece = _holding("piece", as_number(a).element, as_truth(condition).element)
        otherwise = as_number(b).element
        rest = list(otherwise) if otherwise.tag == "piecewise" else [_holding("otherwise", otherwise)]
        return Term(_holding("piecewise", piece, *rest), scalars.choose(condition.initial, a.initial, b.initial))

    def over(self, a: Term, b: Term) -> Term:
        """`0/0` is 0 in a rate but not in SBML. That is spelled out where the divisor starts at 0."""
        ratio, initial = self.quotient(a, b), scalars.over(a.initial, b.initial)
        return replace(
            ratio if b.initial != 0 else self.choose(self.equal(a, number(0)), number(0), ratio), initial=initial
        )

    def mod(self, a: Term, b: Term) -> Term:
        quotient = self.over(a, b)
        rest = self.minus(a, self.times(b, self.floor(quotient)))
        if not scalars.is_rounded(b.initial):
            return rest
        distance = self.absolute(self.minus(quotient, self.floor(self.plus(quotient, number(0.5)))))
        slack = self.times(number(scalars.QUOTIENT_SLACK), self.absolute(quotient))
        return self.choose(self.at_most(distance, slack), number(0), rest)


MATHML = _MathML()
