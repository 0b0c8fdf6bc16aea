"""Shapes as lines of Python. Every name in them is the compiler's own; a model's text appears only in comments."""

from collections.abc import Sequence

from epidsl.diagnostics.records import Span, printable
from epidsl.ir.operations import Backend, Operation

_LONGEST_COMMENT = 100
_PLAIN = {"plus": "{} + {}", "minus": "{} - {}", "negative": "-{}", "times": "{} * {}", "over": "{} / ({} + 0.0)"}


class Lines(Backend[str]):
    """The back end for numba source: a run of assignments, in which each distinct operation is done once.

    `plain` arithmetic is quicker, and gives the same result as `ir.forms.scalars` or else NaN.
    """

    def __init__(self, module: str, plain: bool = False) -> None:
        self._forms = _PLAIN if plain else {}
        self.lines: list[str] = []
        self._module = module
        self._names: dict[str, str] = {}

    def assign(self, code: str) -> str:
        if code not in self._names:
            self._names[code] = f"v{len(self._names)}"
            self.lines.append(f"{self._names[code]} = {code}")
        return self._names[code]

    def apply(self, operation: Operation, *operands: str) -> str:
        if operation.name in self._forms:
            return self.assign(self._forms[operation.name].format(*operands))
        return self.assign(f"{self._module}.{operation.name}({', '.join(operands)})")


def comment(span: Span) -> str:
    text = printable(span.text)
    return f"# line {span.line}: {text if len(text) <= _LONGEST_COMMENT else text[:_LONGEST_COMMENT] + ' ...'}"


def indented(lines: Sequence[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def function(decorator: str, head: str, body: Sequence[str]) -> list[str]:
    return ["", "", f"@{decorator}", f"def {head}:", *indented(body or ["pass"])]


def module(lines: Sequence[str]) -> str:
    return "\n".join(lines) + "\n"


def as_tuple(items: Sequence[str]) -> str:
    return f"({', '.join(items)}{',' * (len(items) == 1)})"
