"""How members and numbers are spelled in a model's text, in messages and in column names."""

import re
from collections.abc import Sequence

Subscript = int | str


def subscript_text(value: Subscript) -> str:
    return str(value) if isinstance(value, int) or value.isidentifier() else f'"{value}"'


def member_name(family: str, subscripts: Sequence[Subscript]) -> str:
    """`I[0,1]`, `S[child]` or `S["0-4"]`; just the name where there are no subscripts."""
    return f"{family}[{','.join(map(subscript_text, subscripts))}]" if subscripts else family


def split_setting(text: str) -> tuple[str, str, str]:
    """As `text.partition("=")`, but not within a label such as `">=65"`."""
    equals = next((match for match in re.finditer(r'"[^"]*"|=', text) if match[0] == "="), None)
    return (text, "", "") if equals is None else (text[: equals.start()], "=", text[equals.end() :])


def number_text(value: float) -> str:
    return f"{value + 0.0:.12g}"
