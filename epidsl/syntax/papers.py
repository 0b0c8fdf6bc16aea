"""Arrows as papers print them: the forms that the language takes, and translations of those that it does not."""

import re
from collections.abc import Sequence

from lark import Token

from epidsl.syntax.layout import ARROWS, CLOSING

_SUBSCRIPTS, _BRANCH, _GROUP = ("LSQB", "RSQB"), ("_OPEN_BRANCH", "_CLOSE_BRANCH"), ("LPAR", "RPAR")
_DROPPED = (None, None)

_BRACED = r"\{((?:[^{}]|\{[^{}]*\})*)\}"
_LABELLED_ARROW = re.compile(rf"\\(?:xrightarrow\s*{_BRACED}|(?:overset|stackrel)\s*{_BRACED}\s*\{{\s*\\\w+\s*\}})")
_PLAIN_ARROW = re.compile(r"\\(?:longrightarrow|rightarrow|to)\b")
_ARROW = re.compile(r"[-−]>|=>|[→⟶⇒⟹]")
_PULSE = re.compile(r"\+ ?\((.+?)[ *·]+([^\W\d]\w*(?:\[[^\]]*\])?) ?\) ?[|∣] ?_?(?:\{(.+)\}|(.+))$")
_VALUES = re.compile(r", ?([^\W\d]\w*) ?= ?(\d+(?: ?, ?(?:\d+|\.\.\.|…))*(?: ?, ?[^\W\d]\w*(?! ?=)\b)?)")
_LONGEST_TRANSLATED = 1000


def in_plain_form(tokens: Sequence[Token]) -> list[Token]:
    """The tokens with `I_{n,m}`, `{p; X}`, brackets round the products and `|T + …` as the grammar has them."""
    plain: list[Token] = []
    closers: list[tuple[str, str | None]] = []
    # The part of an arrow that is being read. It is "products" only outside a branch.
    part, is_timed = "reactants", False
    for token in tokens:
        kind: str | None = token.type
        text, last = str(token), plain[-1] if plain else None
        follows_bar = last is not None and last in ("|", "∣")
        if token.type in CLOSING:
            pair: tuple[str | None, str | None] = token.type, CLOSING[token.type]
            if token.type == "LBRACE" and last and last.endswith("_") and last.end_pos == token.start_pos:
                is_time = last == "_" and plain[-2:-1] in (["|"], ["∣"])
                pair = _SUBSCRIPTS if not is_time else _DROPPED if part == "reactants" else _GROUP
                del plain[len(plain) - is_time :]
            elif part == "products" and last and last.type in (*ARROWS, "PLUS") and not _is_subscript(closers):
                pair = {"LBRACE": _BRANCH, "LPAR": _DROPPED}.get(token.type, pair)
            kind = pair[0]
            closers.append((CLOSING[token.type], pair[1]))
        elif closers and token.type == closers[-1][0]:
            kind = closers.pop()[1]
        elif token.type == "COLON" and part == "reactants" and last and (last.type, last) == ("RSQB", "}"):
            label = max(k for k, own in enumerate(plain) if own.type == "LSQB") - 1
            plain[label] = plain[label].update(value=plain[label].removesuffix("_"))
        elif token.type == "_BAR":
            kind, is_timed = "COMMERCIAL_AT" if part == "products" and is_timed else kind, True
        elif token.type == "NAME" and follows_bar and len(text) > 1:
            text = text.removeprefix("_")
        if kind in ARROWS or (part == "branch" and kind in ("GREATER", "_CLOSE_BRANCH")):
            part = "products"
        elif part == "products" and kind in ("LESS", "_OPEN_BRANCH", "COMMERCIAL_AT"):
            part = "value" if kind == "COMMERCIAL_AT" else "probability"
        elif part == "probability" and kind == "SEMICOLON":
            part = "branch"
        elif kind in ("NEWLINE", "SEMICOLON"):
            part, is_timed = "reactants", False
        if kind:
            plain.append(Token.new_borrow_pos(kind, text, token))
    return plain


def _is_subscript(closers: Sequence[tuple[str, str | None]]) -> bool:
    return any(kind == "RSQB" for _, kind in closers)


def translation(text: str) -> str | None:
    """The fix for a statement that has LaTeX, a pulse, or the values of an index after an arrow."""
    if len(text) > _LONGEST_TRANSLATED:
        return None
    rate = _LABELLED_ARROW.search(text)
    plain = _PLAIN_ARROW.sub("->", _LABELLED_ARROW.sub("->", text))
    ranges, plain = _VALUES.findall(plain), _without_latex(_VALUES.sub("", _without_latex(plain)))
    ranges = ranges or _VALUES.findall(_without_latex(text))
    if pulse := _PULSE.search(plain):
        statement = f"at {pulse[3] or pulse[4]}: add {pulse[1]} to {pulse[2]}"
    elif _ARROW.search(plain) and (ranges or "\\" in text):
        statement = f"{plain} @ {_without_latex(rate[1] or rate[2] or 'rate')}" if rate else plain
    else:
        return None
    conditions, indices = [], []
    for index, listed in ranges:
        values = [value.strip() for value in listed.split(",")]
        numbers = [int(value) for value in values if value.isdecimal()]
        has_gaps = len(numbers) == len(values) and numbers != list(range(numbers[0], numbers[0] + len(numbers)))
        choices = f"({' or '.join(f'{index} == {value}' for value in values)})"
        conditions.append(choices if has_gaps or len(values) == 1 else f"{values[0]} <= {index} <= {values[-1]}")
        indices.append(f"'index {index} in {values[0]}..{values[-1]}'")
    if not ranges:
        return f"write '{statement}'"
    declared = f"with {' and '.join(indices)} declared, the statement stands for each value without the 'where'"
    return f"write '{statement} where {' and '.join(conditions)}'\n{declared}"


def _without_latex(text: str) -> str:
    text = re.sub(r"\$|\\(?:left|right|[bB]ig+[lr]?)\b|\\[,;! ]|\\q?quad\b", " ", text)
    text = re.sub(r"\\(?:cdot|times)\b", "*", re.sub(r"\\[lc]?dots\b", "...", text)).replace("\\mid", "|")
    text = re.sub(r"(?<=\w)\\", " ", text).replace("\\", "")
    return " ".join(re.sub(r"(?<=\w)_\{([^{}]*)\}", r"[\1]", text).split()).rstrip(".,")
