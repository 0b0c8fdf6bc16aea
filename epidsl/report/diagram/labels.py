"""The model's own words, set as in a paper: Greek letters, subscripts and no stars."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Literal

from epidsl.diagnostics.records import printable
from epidsl.report.latex import name_parts

_TOKEN = re.compile(r"[^\W\d]\w*(?:\[[^\[\]]*\]|(?=(\()))?|[0-9.]+(?:[eE][-+]?[0-9]+)?|\*\*|[<>=!]=|\S")
_WORDS = {"after", "at", "every", "on", "for", "where", "and", "or", "not", "from", "until", "events", "to"}
_SPACED = {"+": "+", "-": "−", "−": "−", "<": "<", ">": ">", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
THIN_SPACE = "\u2009"
SMALL = 0.72
_LINE_WIDTH, _MOST_LINES = 11, 5


@dataclass(frozen=True)
class Run:
    text: str
    italic: bool = False
    level: Literal[-1, 0, 1] = 0


Line = tuple[Run, ...]


def typeset(text: str) -> Line:
    tokens = [(found[0], bool(found[1])) for found in _TOKEN.finditer(printable(text))]
    runs: list[Run] = []
    for position, (token, called) in enumerate(tokens):
        before = tokens[position - 1][0] if position else "("
        after = tokens[position + 1][0] if position + 1 < len(tokens) else ")"
        if token in ("^", "**") and re.fullmatch(r"[\w.]+", after) and not tokens[position + 1][1]:
            continue
        if before in ("^", "**") and re.fullmatch(r"[\w.]+", token) and not called:
            runs += [replace(run, level=1) for run in _token_runs(token, before, after)]
        else:
            runs += [Run(token)] if called and token not in _WORDS else _token_runs(token, before, after)
    return tuple(runs)


def _token_runs(token: str, before: str, after: str) -> list[Run]:
    if token in _WORDS:
        return [Run(f"{' ' * (before not in '(,:')}{token} ")]
    if token[0].isalpha() or token[0] == "_":
        stem, subscripts = name_parts(token)
        return [Run(stem, True), *([Run(",".join(subscripts), False, -1)] if subscripts else [])]
    if token in _SPACED:
        return [Run(_SPACED[token] if before in "(,=*/^" else f" {_SPACED[token]} ")]
    if token in "*×·⋅":
        return [Run("·" if after[0].isdigit() or (len(before) > 2 and len(name_parts(before)[0]) > 2) else THIN_SPACE)]
    return [Run(f"{token} " if token in ",:" else token)]


def width(line: Line) -> float:
    """In ems, generously, for a serif font such as Times."""
    return sum(sum(map(_letter_width, run.text)) * (SMALL if run.level else 1) for run in line)


def _letter_width(letter: str) -> float:
    if unicodedata.east_asian_width(letter) in "WF":
        return 1.0
    if letter in f" ,.:/()·ijlft{THIN_SPACE}":
        return 0.3
    return 0.74 if letter.isupper() or letter in "mwω" else 0.54


def wrapped(line: Line) -> list[Line]:
    """Broken after an operator or a comma."""
    if width(line) <= 1.25 * _LINE_WIDTH:
        return [line]
    pieces: list[Line] = [()]
    for run in line:
        pieces[-1] += (run,)
        if run.text.endswith((" ", "·", THIN_SPACE)):
            pieces.append(())
    lines = [pieces[0]]
    for piece in filter(None, pieces[1:]):
        if width(lines[-1] + piece) > _LINE_WIDTH and width(piece) > 1:
            lines.append(())
        lines[-1] += piece
    return lines if len(lines) <= _MOST_LINES else [*lines[: _MOST_LINES - 1], (Run("…"),)]
