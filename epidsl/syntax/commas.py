"""Finds commas that may have been meant as part of a number, as in `0,5` or `1,000`."""

import re
from collections.abc import Iterator, Sequence

from lark import Token

from epidsl.diagnostics.records import Diagnostic, Source, Span
from epidsl.syntax.layout import CLOSING

_SPLIT_NUMBER = re.compile(r"(?<![\w.])(\d+),(\d+)(?![\d.])", re.ASCII)


def splits_a_number(tokens: Sequence[Token], comma: int) -> bool:
    if not 0 < comma < len(tokens) - 1:
        return False
    before, mark, after = tokens[comma - 1 : comma + 2]
    is_tight = before.end_pos == mark.start_pos and mark.end_pos == after.start_pos
    return mark.type == "COMMA" and is_tight and before.isdigit() and after.type == "NUMBER"


def advice(tokens: Sequence[Token], comma: int) -> str:
    return _advice(tokens[comma - 1], tokens[comma + 1])


def _advice(whole: str, rest: str) -> str:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}(\.\d*)?", f"{whole},{rest}"):
        return f"a number takes no commas: write thousands as {whole}{rest}, and decimals with a point"
    return f"a decimal number takes a point: {whole}.{rest}"


def with_advice(span: Span, fix: str) -> str:
    """Adds a line to the fix for a wrong number of items, if a comma among them may be a decimal comma."""
    split = _SPLIT_NUMBER.search(span.text)
    return f"{fix}\n'{split[0]}' is two items; {_advice(split[1], split[2])}" if split else fix


def warnings(source: Source, tokens: Sequence[Token]) -> Iterator[Diagnostic]:
    """Warns of `min(x, 0,5)` and `at 7,5, 10`, which are valid but have a space after only some of their commas."""
    kinds = [token.type for token in tokens]
    for group in _groups(kinds):
        tight = [comma for comma in group if splits_a_number(tokens, comma)]
        spaced = [k for k in group if k + 1 < len(tokens) and tokens[k].end_pos != tokens[k + 1].start_pos]
        alone = [comma for comma in tight if comma - 2 not in tight and comma + 2 not in tight]
        padded = [comma for comma in tight if re.match(r"0\d", tokens[comma + 1])]
        for comma in (padded or (alone if spaced else []))[:1]:
            span = Span(source, tokens[comma - 1].start_pos or 0, tokens[comma + 1].end_pos or 0)
            fix = f"{advice(tokens, comma)}; for two numbers, put a space after the comma"
            yield Diagnostic("W0107", f"'{span.text}' is read as two numbers", span, fix)


def _groups(kinds: Sequence[str]) -> Iterator[list[int]]:
    """The positions of the commas in each pair of brackets, and among the times of an `at`."""
    groups: list[list[int]] = [[]]
    for position, kind in enumerate(kinds):
        if kind in CLOSING:
            groups.append([])
        elif kind in CLOSING.values() and len(groups) > 1:
            group = groups.pop()
            # An index has no decimals, and may well run over `{01,02}`.
            yield [] if kind == "RBRACE" else group
        elif kind == "COMMA":
            groups[-1].append(position)
    if kinds[0] == "AT":
        yield groups[0]
