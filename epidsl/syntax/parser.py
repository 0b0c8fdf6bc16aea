"""Parses a model's text with lark's LALR parser, one statement at a time."""

import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from io import BytesIO
from typing import Any

from lark import Lark, Token, UnexpectedToken
from lark import __version__ as lark_version

from epidsl import _bundled
from epidsl.diagnostics.collector import Collector, Fault
from epidsl.diagnostics.records import Source, Span
from epidsl.io import store
from epidsl.io.times.calendars import Calendar
from epidsl.syntax import commas, complaints, dates, layout, papers, tree
from epidsl.syntax.builder import TreeBuilder

MOST_CHARACTERS = 10_000_000
MOST_FAULTS = 50


@cache
def _grammar() -> Lark:
    text = (_bundled.folder("grammars") / "epi.lark").read_text(encoding="utf-8")
    starts = ["statement", "setting", "stray"]
    options: dict[str, Any] = {"parser": "lalr", "lexer": "basic", "start": starts, "propagate_positions": True}
    # lark's own cache is not used, since it is neither written atomically nor checked when read.
    name = repr((lark_version, sys.version, options, text))
    if saved := store.fetch(name):
        return Lark.load(BytesIO(saved))
    grammar, image = Lark(text, **options), BytesIO()
    grammar.save(image)
    store.keep(name, image.getvalue())
    return grammar


@cache
def _keyword_tokens() -> frozenset[str]:
    """The token types of the words that are keywords only where the grammar expects them, and names elsewhere."""
    words = {terminal.name: terminal.pattern.value for terminal in _grammar().terminals}
    return frozenset(name for name, word in words.items() if word.isalpha() and word not in complaints.RESERVED)


def parse_document(source: Source, found: Collector, calendar: Calendar | None = None) -> tree.Document:
    """Raises `ModelError` for a text that is too long, or too faulty to be a model at all."""
    if len(source.text) > MOST_CHARACTERS:
        message = f"{source.name} has more than {MOST_CHARACTERS:,} characters"
        found.report("E0106", None, message, "write families in place of their members, and put numbers in tables")
        found.raise_if_failed()
    faults = 0
    statements: list[tree.Statement] = []
    unreadable: set[str] = set()
    for piece in _statements(source, calendar):
        for warning in (*commas.warnings(source, piece.tokens), *dates.warnings(source, piece.tokens, bool(calendar))):
            found.add(warning)
        try:
            statements.append(_parse(source, piece, "statement", calendar))
        except Fault as fault:
            if (faults := faults + 1) > MOST_FAULTS:
                message = f"{MOST_FAULTS} statements could not be read, so the text from here on is not looked at"
                found.report("E0101", fault.diagnostic.span, message, "check that this is the right file")
                found.raise_if_failed()
            found.add(fault.diagnostic)
            unreadable.update(str(token) for token in piece.tokens)
    return tree.Document(source, tuple(statements), frozenset(unreadable))


def parse_setting(source: Source, found: Collector, calendar: Calendar | None = None) -> tree.Item:
    parts = list(_statements(source, calendar))
    if len(parts) != 1:
        raise Fault("E0101", Span(source, 0, len(source.text)), "one name and one value are needed", "write NAME=VALUE")
    for warning in dates.warnings(source, parts[0].tokens, bool(calendar)):
        found.add(warning)
    return _parse(source, parts[0], "setting", calendar)


def _statements(source: Source, calendar: Calendar | None) -> Iterator[layout.StatementTokens]:
    for piece in layout.statements(_tokens(source)):
        yield replace(piece, tokens=dates.joined(source, piece.tokens)) if calendar else piece


def _tokens(source: Source) -> Iterator[Token]:
    return map(_checked, _grammar().lex(source.text))


def _checked(token: Token) -> Token:
    # The pattern of a name also matches superscripts and fractions, and `I²` must not pass for a name.
    if token.type == "NAME" and not re.sub(r"[₀-₉]", "0", token).isidentifier():
        return Token.new_borrow_pos("STRAY", token, token)
    return token


def _parse(source: Source, piece: layout.StatementTokens, start: str, calendar: Calendar | None) -> Any:
    if piece.unclosed:
        raise complaints.unclosed(source, piece.unclosed, piece.tokens)
    try:
        parsed = _feed(source, piece.tokens, start)
    except Fault as fault:
        parsed = _as_in_a_paper(source, piece.tokens, start, fault)
    return TreeBuilder(source, calendar).transform(parsed)


def _as_in_a_paper(source: Source, tokens: Sequence[Token], start: str, fault: Fault) -> Any:
    """Only a statement that is otherwise faulty is read this way, so no other text changes its meaning."""
    if any(token.type in layout.ARROWS for token in tokens):
        try:
            return _feed(source, papers.in_plain_form(tokens), start)
        except Fault as further:
            fault = further
    last = next(token for token in reversed(tokens) if token.type != "NEWLINE")
    if fix := papers.translation(complaints.span_of(source, tokens[0]).to(complaints.span_of(source, last)).text):
        raise Fault(fault.diagnostic.code, fault.diagnostic.span, fault.diagnostic.message, fix) from None
    raise fault


def _feed(source: Source, tokens: Sequence[Token], start: str) -> Any:
    parser = _grammar().parse_interactive(start=start)
    fed: list[Token] = []
    try:
        for token, in_arrow in zip(tokens, layout.within_arrows(tokens), strict=True):
            if token.type in _keyword_tokens():
                fitting = parser.choices()
                # The LALR tables accept these words after any number, but in a `time` line they are units.
                is_unit = tokens[0].type == "TIME" and token.type in ("TOGETHER", "AFTER")
                if "NAME" in fitting and (in_arrow or is_unit or token.type not in fitting):
                    token = Token.new_borrow_pos("NAME", token, token)
            parser.feed_token(token)
            fed.append(token)
        return parser.feed_eof(tokens[-1])
    except UnexpectedToken:
        # The failed parser has already reduced rules, and so forgotten part of what would have fitted.
        replay = _grammar().parse_interactive(start=start)
        for token in fed:
            replay.feed_token(token)
        raise complaints.unexpected(source, tokens, len(fed), replay.accepts(), start == "statement") from None
