"""Phrases that captions and tables share."""

import sys

from epidsl.diagnostics.records import printable


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def shortened(text: str, width: int) -> str:
    """The text on one line, cut in the middle if need be, since members of a family differ at the end."""
    if len(text) > width:
        tail = (width - 3) // 2
        text = f"{text[: width - 3 - tail]}...{text[-tail:]}"
    return printable(text)


def encodable(text: str) -> str:
    """The text with an escape for each character that standard output cannot encode."""
    encoding = sys.stdout.encoding or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)
