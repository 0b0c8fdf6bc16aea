"""Phrases that captions and tables share."""

from epidsl.diagnostics.records import printable


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def shortened(text: str, width: int) -> str:
    """The text on one line, cut in the middle if need be, since members of a family differ at the end."""
    if len(text) > width:
        tail = (width - 3) // 2
        text = f"{text[: width - 3 - tail]}...{text[-tail:]}"
    return printable(text)
