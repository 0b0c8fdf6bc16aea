"""A Pygments lexer. It takes its patterns from the TextMate grammar, so that the two cannot drift apart."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from pygments import token
from pygments.lexer import RegexLexer

from epidsl import _bundled

_GRAMMAR = json.loads((_bundled.folder("grammars") / "vscode" / "epi.tmLanguage.json").read_text(encoding="utf-8"))
_TOKEN_OF_SCOPE = {
    "comment.line.number-sign.epi": token.Comment.Single,
    "constant.language.epi": token.Name.Constant,
    "constant.numeric.epi": token.Number,
    "entity.name.tag.epi": token.Name.Label,
    "keyword.control.arrow.epi": token.Operator.Word,
    "keyword.control.epi": token.Keyword.Reserved,
    "keyword.operator.epi": token.Operator,
    "keyword.other.epi": token.Keyword,
    "string.quoted.double.epi": token.String,
    "support.class.epi": token.Name.Class,
    "support.function.epi": token.Name.Builtin,
    "variable.other.epi": token.Name,
}


def _rule(pattern: Mapping[str, Any]) -> tuple[str, Any]:
    if "name" in pattern:
        return pattern["match"], _TOKEN_OF_SCOPE[pattern["name"]]
    kinds = {int(group): _TOKEN_OF_SCOPE[capture["name"]] for group, capture in pattern["captures"].items()}

    def captured(_: RegexLexer, match: re.Match[str]) -> Iterator[tuple[int, Any, str]]:
        done = match.start()
        for group, kind in kinds.items():
            if match[group]:
                yield from _plain(match.string, done, match.start(group))
                yield match.start(group), kind, match[group]
                done = match.end(group)
        yield from _plain(match.string, done, match.end())

    return pattern["match"], captured


def _plain(text: str, start: int, end: int) -> Iterator[tuple[int, Any, str]]:
    if start < end:
        yield start, token.Text, text[start:end]


class EpiLexer(RegexLexer):
    """For `.epi` epidemic models."""

    name = "epidsl"
    aliases = ("epi", "epidsl")
    filenames = ("*.epi",)
    tokens = {"root": [*map(_rule, _GRAMMAR["patterns"]), (r"[\s\S]", token.Text)]}  # noqa: RUF012
