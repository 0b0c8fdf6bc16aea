"""Collects every error of a compiler pass, instead of stopping at the first."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any, TypeVar

from epidsl.diagnostics.errors import ModelError
from epidsl.diagnostics.records import Diagnostic, Span

Item = TypeVar("Item")
Made = TypeVar("Made")

# difflib takes minutes over words that are very long and alike.
_LONGEST_COMPARED = 200


class Abandoned(Exception):
    """Stops work on one statement, for a cause that is reported elsewhere."""


class Fault(Abandoned):
    """Stops work on one statement, and carries the error to report."""

    def __init__(self, code: str, span: Span | None, message: str, fix: str) -> None:
        super().__init__(message)
        self.diagnostic = Diagnostic(code, message, span, fix)


class Collector:
    """Keeps one message for each code and span, so that an error in a family is not repeated for every member."""

    def __init__(self, earlier: Iterable[Diagnostic] = ()) -> None:
        self._found: dict[object, Diagnostic] = {}
        self._dropped: Abandoned | None = None
        for diagnostic in earlier:
            self.add(diagnostic)

    def add(self, diagnostic: Diagnostic) -> None:
        self._found.setdefault((diagnostic.code, diagnostic.span or diagnostic.message), diagnostic)

    def report(self, code: str, span: Span | None, message: str, fix: str) -> None:
        self.add(Diagnostic(code, message, span, fix))

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Records a fault that is raised within the block, and lets the pass go on."""
        try:
            yield
        except Fault as fault:
            self.add(fault.diagnostic)
        except Abandoned as cause:
            self._dropped = cause

    def keep(self, step: Callable[[Item], Made], items: Iterable[Item]) -> list[Made]:
        """Applies the step to each item, and returns the results of those without a fault."""
        results = []
        for item in items:
            with self.attempt():
                results.append(step(item))
        return results

    def every(self, step: Callable[[Item], Made], items: Iterable[Item]) -> list[Made]:
        """As `keep`, but gives up afterwards if any item had a fault."""
        items = list(items)
        results = self.keep(step, items)
        if len(results) < len(items):
            raise Abandoned
        return results

    def together(self, *steps: Callable[[], Any]) -> list[Any]:
        """As `every`, for the separate parts of one statement."""
        return self.every(lambda step: step(), steps)

    @property
    def failed(self) -> bool:
        return any(diagnostic.severity == "error" for diagnostic in self._found.values())

    def in_order(self) -> tuple[Diagnostic, ...]:
        return tuple(sorted(self._found.values(), key=lambda found: found.span.order if found.span else []))

    def raise_if_failed(self) -> None:
        if self.failed:
            raise ModelError(self.in_order())
        if self._dropped:
            raise AssertionError("a statement was dropped though no fault was reported") from self._dropped


def suggest(word: str, known: Iterable[str], otherwise: str, closeness: float = 0.65) -> str:
    """A did-you-mean for a misspelt word, where one of the known words is near enough."""
    if len(word) > _LONGEST_COMPARED:
        return otherwise
    by_folded_case = {candidate.casefold(): candidate for candidate in sorted(known) if candidate != word}
    nearest = get_close_matches(word.casefold(), by_folded_case, n=1, cutoff=closeness)
    return f"did you mean '{by_folded_case[nearest[0]]}'?" if nearest else otherwise


def line_list(lines: Iterable[Span | int]) -> str:
    """`line 3`, or `lines 3 and 5 of seir.epi`. A number is a line of the model's own file."""
    ordered = sorted(lines, key=lambda line: line.order if isinstance(line, Span) else [(line, 0)])
    texts = dict.fromkeys(
        line.line_text.removeprefix("line ") if isinstance(line, Span) else str(line) for line in ordered
    )
    return f"line{'s' * (len(texts) > 1)} {listing(texts, most=12)}"


def listing(words: Iterable[str], most: int = 6, joint: str = "and") -> str:
    """`a, b and c`, cut short where there are many."""
    shown = list(words)
    if len(shown) > most:
        shown = [*shown[: most - 1], f"{len(shown) - most + 1} more"]
    return f"{', '.join(shown[:-1])} {joint} {shown[-1]}" if len(shown) > 1 else "".join(shown)
