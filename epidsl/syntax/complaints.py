"""Writes the messages of syntax errors, with a fix for each common mistake."""

import re
import unicodedata
from collections.abc import Sequence

from lark import Token

from epidsl.diagnostics.collector import Fault, listing, suggest
from epidsl.diagnostics.records import Source, Span
from epidsl.io.text import MEND_UNREADABLE, UNREADABLE
from epidsl.syntax import commas, dates
from epidsl.syntax.layout import ARROWS, CHANGES, FLOWS

RESERVED = frozenset({"and", "or", "not", "if", "in", "for", "where"})

_FIRST_WORDS = (
    *("model", "time", "index", "param", "compartment", "var", "init", "let", "observe", "random", "infected"),
    *("scenario", "at", "every", "on", "noise", "phase", "data", "include"),
)
# In the order that a message lists them. Operators are left out: one fits after almost anything.
_EXPECTED = {
    "MASS_ACTION": "'->'",
    "COMMERCIAL_AT": "'@'",
    "EQUALS": "'='",
    "TILDE": "'~'",
    "DOTS": "'..'",
    "PLUS_EQUALS": "'+='",
    "MINUS_EQUALS": "'-='",
    "_CLOSE_BRANCH": "'>'",
    **{word.upper(): f"'{word}'" for word in ("add", "remove", "move", "set", "to", "from", "until", "in", "turn")},
    "NAME": "a name",
    "NUMBER": "a number",
    "STRING": "text in double quotes",
    "RPAR": "')'",
    "RSQB": "']'",
    "COLON": "':'",
    "SEMICOLON": "';'",
    "LBRACE": "'{'",
    "RBRACE": "'}'",
    "COMMA": "','",
    "$END": "the end of the line",
}
_STRAY_FIXES = {
    '"': "close the text with another '\"' on the same line",
    "'": 'text takes double quotes, as in "SIR"',
    **dict.fromkeys("‘’", 'text takes double quotes, as in "SIR"'),
    UNREADABLE: MEND_UNREADABLE,
    "%": "write a share as a fraction, such as 0.05; for a remainder use mod(a, b)",
    "&": "write 'and'",
    "!": "write 'not'",
    "–": "write '-' for a minus",
    "—": "write '-' for a minus",
    "\\": "a line continues by itself inside brackets, or after a ',' or an operator",
}


def span_of(source: Source, token: Token) -> Span:
    return Span(source, token.start_pos or 0, token.end_pos or 0)


def unclosed(source: Source, bracket: Token, tokens: Sequence[Token]) -> Fault:
    # Half a character of an unknown encoding may look like a bracket.
    if unreadable := next((token for token in tokens if token == UNREADABLE), None):
        return _stray(source, unreadable)
    partner = {"(": ")", "[": "]", "{": "}"}[bracket]
    return Fault("E0103", span_of(source, bracket), f"this '{bracket}' is never closed", f"add the '{partner}'")


def unexpected(source: Source, tokens: Sequence[Token], position: int, fitting: set[str], statement: bool) -> Fault:
    """The error for `tokens[position]`, or for the statement's end. `fitting` has the token types that could fit."""
    first = tokens[0]
    if position < len(tokens) and tokens[position].type == "STRAY":
        return _stray(source, tokens[position])
    if statement and first.type == "NAME" and not any(token.type in FLOWS for token in tokens):
        otherwise = "start with a word such as 'param', 'compartment' or 'let', or write an arrow: 'S -> I @ rate'"
        otherwise = _foreign_statement(source, tokens) or otherwise
        starts_a_declaration = len(tokens) > 1 and tokens[1].type not in ("EQUALS", "PLUS", "LSQB", "COLON")
        fix = suggest(first, _FIRST_WORDS, otherwise) if starts_a_declaration else otherwise
        return Fault("E0101", span_of(source, first), f"'{first}' starts neither a declaration nor an arrow", fix)
    wanted = listing([words for kind, words in _EXPECTED.items() if kind in fitting], most=9, joint="or")
    if position == len(tokens) or tokens[position].type == "NEWLINE":
        last = tokens[position - 1]
        return Fault("E0101", span_of(source, last), f"the line ends too early, after '{last}'", f"expected {wanted}")
    token = tokens[position]
    fix = _likely_mistake(source, tokens, position, fitting) or f"expected {wanted}"
    return Fault("E0101", span_of(source, token), f"'{token}' does not fit here", fix)


def _stray(source: Source, token: Token) -> Fault:
    character = next((part for part in token if not f"a{part}".isidentifier()), token[0])
    described = unicodedata.name(character, f"U+{ord(character):04X}").lower()
    fix = "write a power with '^', as in I^2" if "superscript" in described else "remove it, or put it in a comment"
    message = f"the character '{character}' ({described}) has no meaning here"
    return Fault("E0102", span_of(source, token), message, _STRAY_FIXES.get(character, fix))


def _likely_mistake(source: Source, tokens: Sequence[Token], position: int, fitting: set[str]) -> str | None:
    token = tokens[position]
    line_start = next(k for k, part in enumerate(tokens) if part.line == token.line)
    if line_start and tokens[line_start - 1].type != "NEWLINE" and tokens[line_start] in _FIRST_WORDS:
        return f"the line before ends in '{tokens[line_start - 1]}', so this one continues it; finish that line"
    for comma in (position - 1, position, position - 2):
        if commas.splits_a_number(tokens, comma):
            return commas.advice(tokens, comma)
    if tokens[0].type in ("AT", "EVERY", "ON", "PHASE") and token.type in ("TOGETHER", "IN") and "TIMES" in fitting:
        return "'together' and 'in turn' stand before the actions, as in 'every 1 together: …'"
    if position and dates.is_date(tokens[position - 1] + token):
        return f"this is no date in the language; {dates.ADVICE}"
    if token.type in CHANGES and "EQUALS" in fitting:
        return f"'{token}' changes a value only in a scenario; here give the whole value after '='"
    if token.type == "SLASH_EQUALS" and "UNEQUAL" in fitting:
        return "to ask whether two values differ write '!='"
    if token.type == "LPAR" and position == 2 and tokens[0].type in ("PARAM", "OBSERVE", "VAR", "RANDOM"):
        return f"a function is declared with 'let', as in 'let {tokens[1]}(x) = …'; subscripts take square brackets"
    if token in RESERVED and "NAME" in fitting:
        return f"'{token}' is a reserved word, and cannot be a name"
    if token.type == "EQUALS" and "EQUAL" in fitting:
        return "to compare two values write '=='"
    if token.type in ("NAME", "NUMBER", "LPAR") and "TIMES" in fitting and not fitting & {"TO", "FROM"}:
        return "put an operator such as '*' between two values, or a ',' between two items"
    if token.type == "LESS" and "MASS_ACTION" in fitting:
        return "an arrow points to the right; write a reversible one as two arrows"
    if source.text.startswith(("//", "/*"), token.start_pos) and position == line_start:
        return "a comment starts with '#'"
    return _foreign_arrow(source, tokens, position, fitting)


def _foreign_statement(source: Source, tokens: Sequence[Token]) -> str | None:
    """Advice for a line in the notation of a paper or of another tool."""
    text = span_of(source, tokens[0]).to(span_of(source, tokens[-1])).text
    if derivative := re.match(r"d(\w+) ?/ ?dt ?=|deriv\((\w+)\)", text):
        return f"write {derivative[1] or derivative[2]}' = …, or each flow as an arrow: 'S -> I @ rate'"
    if re.match(r"(function |def )?\w+\([\w, ]*\) ?(=|:|<-|\{)", text):
        return "a function is declared with 'let', as in 'let ramp(x, width) = logistic(x / width)'"
    if re.match(r'(import|source|use|load)\b ?[("]', text):
        return 'write include "file.epi"'
    if re.match(r"\w+ ?(=|:=|<-)", text):
        name = tokens[0]
        return f"say what it is: 'param {name} = …', 'compartment {name} = …' or, if it varies, 'let {name} = …'"
    return None


def _foreign_arrow(source: Source, tokens: Sequence[Token], position: int, fitting: set[str]) -> str | None:
    """Advice for an arrow in the notation of another tool."""
    kinds = ["$START", *(token.type for token in tokens), "$END"]
    before, kind = kinds[position : position + 2]
    if (before == "$START" and kind in ARROWS) or (before in ARROWS and kind in ("COMMERCIAL_AT", "SEMICOLON")):
        return "write 0 for nobody, as in '0 -> S' or 'I -> 0'"
    if "MASS_ACTION" in fitting and kind == "COMMA":
        return "write one arrow a line, with '+' between reactants that meet and the rate after '@'"
    if "MASS_ACTION" in fitting and kind == "MINUS" and source.text.startswith("-->", tokens[position].start_pos):
        return "the arrow is '->', as in 'S + I -> 2 I @ k'"
    if "COMMERCIAL_AT" in fitting and kind == "SEMICOLON":
        return "the rate follows '@', as in 'I -> R @ gamma'; for a whole rate write 'I => R @ gamma * I'"
    return None
