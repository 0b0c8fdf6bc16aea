"""Expressions, names and plain text in LaTeX, as a paper would set them."""

import re
from collections.abc import Iterable

import sympy
from sympy import Basic
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter

from epidsl.diagnostics.records import printable
from epidsl.ir.forms.symbolic import LogGamma, Logistic, Round
from epidsl.symbolic.printing import Readable, decimal_text

_SMALL = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi"
GREEK = {
    **dict(zip(_SMALL.split(), "αβγδεζηθικλμνξπρστυφχψ", strict=True)),
    "omega": "ω",
    "Gamma": "Γ",
    "Delta": "Δ",
    "Theta": "Θ",
    "Lambda": "Λ",
    "Xi": "Ξ",
    "Pi": "Π",
    "Sigma": "Σ",
    "Upsilon": "Υ",
    "Phi": "Φ",
    "Psi": "Ψ",
    "Omega": "Ω",
}
GREEK_COMMANDS = {letter: f"\\{name}" for name, letter in GREEK.items()}
ESCAPES = {
    **{character: f"\\{character}" for character in "_&%#${}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", ",": r",\qquad"}
_NAME = re.compile(r"(?P<stem>_*[^_\[]+?)(?P<digits>[0-9]*)(?:_(?P<tail>[^\[]+))?(?:\[(?P<member>.*)\])?")
# A letter with its subscript joined on: `betaH`, `mu1h`, `gammav`, `Sh`, `bP`. A word such as `num` is none.
_JOINED = re.compile(
    rf"({'|'.join(GREEK)})[A-Z0-9][A-Za-z0-9]{{0,2}}|({'|'.join(name for name in GREEK if len(name) > 3)})[a-z]{{1,2}}"
    r"|([A-Z])[A-Za-z][0-9]?|([a-z])[A-Z][0-9]?"
)


def as_latex(expr: Basic) -> str:
    return _Printer().doprint(expr)


def latex_pieces(pieces: Iterable[tuple[str, Basic]]) -> list[str]:
    return [f"{_RELATIONS.get(sign, sign)} {as_latex(part)}".strip() for sign, part in pieces]


def escaped(text: str) -> str:
    return "".join(ESCAPES.get(character, character) for character in printable(text))


def name_parts(name: str) -> tuple[str, list[str]]:
    """The stem and the subscripts: μ and 1 for `mu1`, S and h for `Sh`, I and 0, 1 for `I[0,1]`."""
    found = _NAME.fullmatch(name)
    if found is None or "(" in name.partition("[")[0]:
        return name, []
    stem, digits, tail, member = found.groups("")
    if len(stem) > 2 and stem not in GREEK and len(tail) > 3:
        stem, digits, tail = name.partition("[")[0], "", ""
    if (joined := _JOINED.fullmatch(stem + digits)) and stem not in GREEK:
        stem, digits = joined[joined.lastindex or 0], (stem + digits)[joined.end(joined.lastindex or 0) :]
    labels = [label.strip('"') for label in re.findall(r'"[^"]*"|[^,]+', member)]
    return GREEK.get(stem, stem), [GREEK.get(part, part) for part in (digits, tail, *labels) if part]


def latex_name(name: str) -> str:
    stem, subscripts = name_parts(name)
    return _word(stem) + (f"_{{{','.join(map(_word, subscripts))}}}" if subscripts else "")


def latex_number(text: str) -> str:
    digits, _, exponent = text.partition("e")
    return rf"{digits} \cdot 10^{{{int(exponent)}}}".removeprefix(r"1 \cdot ") if exponent else digits


def _word(word: str) -> str:
    if word in GREEK_COMMANDS:
        return GREEK_COMMANDS[word]
    return word if re.fullmatch("[A-Za-z]|[0-9]+", word) else rf"\text{{{escaped(word)}}}"


class _Printer(Readable, LatexPrinter):
    def __init__(self) -> None:
        super().__init__({"mul_symbol": r"\,", "mat_str": "matrix", "mat_delim": "(", "ln_notation": True})

    def _print(self, expr: Basic, **settings: object) -> str:
        # The formula for the roots of a quadratic has a half, and not 0.5.
        if (
            isinstance(expr, sympy.Mul)
            and expr.args[0] == sympy.S.Half
            and any(power.exp == sympy.S.Half for power in expr.atoms(sympy.Pow))
        ):
            return LatexPrinter._print(self, expr, **settings)
        return str(super()._print(expr, **settings))

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        return latex_name(symbol.name)

    _print_Dummy = _print_Symbol

    def _print_Float(self, number: sympy.Float) -> str:
        return latex_number(decimal_text(float(number)))

    def _print_Function(self, call: sympy.Expr, exp: str | None = None) -> str:
        if isinstance(call, Round | LogGamma | Logistic):
            name = {Round: "round", LogGamma: "lgamma", Logistic: "logistic"}[call.func]
            text = rf"\operatorname{{{name}}}\left({self._print(call.args[0])}\right)"
            return text if exp is None else f"{text}^{{{exp}}}"
        if not isinstance(call, AppliedUndef):
            return super()._print_Function(call, exp)
        text = rf"{latex_name(call.func.__name__)}\left({', '.join(map(self._print, call.args))}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"

    def _print_Derivative(self, expr: sympy.Derivative) -> str:
        return rf"\frac{{d{self._print(expr.expr)}}}{{d{self._print(expr.variables[0])}}}"
