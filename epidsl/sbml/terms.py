"""The language's operations as MathML, by the names of `epidsl.maths`, for `fold` to build with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element, SubElement

from epidsl.maths import scalars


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
        return negative(number(-value))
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
    return plus(clock, number(start)) if start else clock


def as_number(term: Term) -> Term:
    return choose(term, number(1), number(0)) if term.is_truth else term


def as_truth(term: Term) -> Term:
    return term if term.is_truth else unequal(term, number(0))


def choose(condition: Term, a: Term, b: Term) -> Term:
    piece = _holding("piece", as_number(a).element, as_truth(condition).element)
    otherwise = as_number(b).element
    rest = list(otherwise) if otherwise.tag == "piecewise" else [_holding("otherwise", otherwise)]
    return Term(_holding("piecewise", piece, *rest), scalars.choose(condition.initial, a.initial, b.initial))


def _operation(
    name: str, tag: str, takes: Callable[[Term], Term] = as_number, is_truth: bool = False
) -> Callable[..., Term]:
    def apply(*operands: Term) -> Term:
        first, *others = (takes(it).element for it in operands)
        is_longer = tag in ("plus", "times") and first.tag == "apply" and first[0].tag == tag
        element = _holding("apply", *(first if is_longer else (Element(tag), first)), *others)
        return Term(element, float(getattr(scalars, name)(*(it.initial for it in operands))), is_truth)

    return apply


def over(a: Term, b: Term) -> Term:
    """`0/0` is 0 in a rate but not in SBML. That is spelled out where a divisor starts at 0, as an empty group does."""
    ratio = _operation("over", "divide")(a, b)
    if b.initial != 0:
        return ratio
    return replace(choose(equal(a, number(0)), number(0), ratio), initial=ratio.initial)


def mod(a: Term, b: Term) -> Term:
    quotient = over(a, b)
    rest = minus(a, times(b, floor(quotient)))
    if not scalars.is_rounded(b.initial):
        return rest
    distance = absolute(minus(quotient, floor(plus(quotient, number(0.5)))))
    return choose(at_most(distance, times(number(scalars.QUOTIENT_SLACK), absolute(quotient))), number(0), rest)


plus, minus, times, power, exp = (_operation(it, it) for it in ("plus", "minus", "times", "power", "exp"))
sin, cos, tan, tanh, floor = (_operation(it, it) for it in ("sin", "cos", "tan", "tanh", "floor"))
negative, absolute, ceil = _operation("negative", "minus"), _operation("absolute", "abs"), _operation("ceil", "ceiling")
log, log10, sqrt = _operation("log", "ln"), _operation("log10", "log"), _operation("sqrt", "root")
minimum, maximum = _operation("minimum", "min"), _operation("maximum", "max")
less, at_most = _operation("less", "lt", is_truth=True), _operation("at_most", "leq", is_truth=True)
greater, at_least = _operation("greater", "gt", is_truth=True), _operation("at_least", "geq", is_truth=True)
equal, unequal = _operation("equal", "eq", is_truth=True), _operation("unequal", "neq", is_truth=True)
both, either = _operation("both", "and", as_truth, True), _operation("either", "or", as_truth, True)
negation = _operation("negation", "not", as_truth, True)
