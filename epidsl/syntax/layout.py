"""Cuts a stream of tokens into statements, so that an error in one does not hide those in the next."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from lark import Token

CLOSING = {"LPAR": "RPAR", "LSQB": "RSQB", "LBRACE": "RBRACE"}
ARROWS = {"MASS_ACTION", "AS_WRITTEN"}
FLOWS = ARROWS | {"PRIME_EQUALS"}
CHANGES = {"PLUS_EQUALS": "+", "MINUS_EQUALS": "-", "TIMES_EQUALS": "*", "SLASH_EQUALS": "/"}
_CONTINUES_THE_LINE = FLOWS | {
    *("COMMA", "COMMERCIAL_AT", "PLUS", "MINUS", "TIMES", "SLASH", "_POWER", "AND", "OR"),
    *("LESS", "GREATER", "AT_MOST", "AT_LEAST", "EQUAL", "UNEQUAL", *CHANGES),
}


@dataclass(frozen=True)
class StatementTokens:
    """The tokens of one statement, with only the line ends that separate the items of a block."""

    tokens: tuple[Token, ...]
    unclosed: Token | None


def statements(tokens: Iterator[Token]) -> Iterator[StatementTokens]:
    """Yields the statements one by one, and reads no more tokens than the next one needs."""
    while first := next(tokens, None):
        if first.type == "NEWLINE":
            continue
        taken, kept, unclosed = _next_statement(first, tokens)
        if unclosed is None:
            yield StatementTokens(tuple(kept), None)
            continue
        # The open bracket took the rest of the file. Reading resumes at the next line that is not indented.
        end = next((k for k in range(unclosed, len(taken) - 1) if _starts_afresh(taken, k)), len(taken))
        tokens = iter(taken[end:])
        yield StatementTokens(tuple(taken[:end]), taken[unclosed])


def _next_statement(first: Token, rest: Iterator[Token]) -> tuple[list[Token], list[Token], int | None]:
    """Returns the tokens read, those of them to parse, and the position of the last bracket that stays open."""
    taken: list[Token] = []
    kept: list[Token] = []
    opened: list[int] = []
    for position, token in enumerate(chain([first], rest)):
        taken.append(token)
        if token.type == "NEWLINE":
            if kept[-1].type in _CONTINUES_THE_LINE or kept[-1].type == "NEWLINE":
                continue
            if not opened:
                break
            if not _opens_block(taken, opened[-1]):
                continue
        elif token.type in CLOSING:
            opened.append(position)
        elif opened and token.type in CLOSING.values():
            opened.pop()
        kept.append(token)
    return taken, kept, opened[-1] if opened else None


def _opens_block(tokens: Sequence[Token], position: int) -> bool:
    return tokens[position].type == "LBRACE" and tokens[position - 1].type != "IN"


def _starts_afresh(tokens: Sequence[Token], position: int) -> bool:
    line_end, following = tokens[position], tokens[position + 1]
    indented = following.start_pos != line_end.end_pos
    return line_end.type == "NEWLINE" and following.type not in ("NEWLINE", "RBRACE") and not indented


def within_arrows(tokens: Sequence[Token]) -> list[bool]:
    """For each token, whether its line holds an arrow or an equation, which use no keyword but the reserved ones."""
    marks: list[bool] = []
    start, in_branch = 0, False
    for position, token in enumerate(tokens):
        if token.type in ("LESS", "_OPEN_BRANCH") and tokens[position - 1].type in (*ARROWS, "PLUS"):
            in_branch = True
        elif token.type == "SEMICOLON" and in_branch:
            in_branch = False
        elif token.type in ("NEWLINE", "LBRACE", "RBRACE", "SEMICOLON") or position == len(tokens) - 1:
            line = tokens[start : position + 1]
            marks += [any(part.type in FLOWS for part in line)] * len(line)
            start = position + 1
    return marks + [False] * (len(tokens) - len(marks))
