"""Reads a model's text together with the files that it includes."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from epidsl import _bundled
from epidsl.diagnostics.collector import Collector, Fault, suggest
from epidsl.diagnostics.errors import FileError, ModelError
from epidsl.diagnostics.records import Included, Source, Span
from epidsl.io.text import as_typed, locate, read_text
from epidsl.io.times.calendars import Calendar
from epidsl.syntax import dates, tree
from epidsl.syntax.parser import MOST_CHARACTERS, parse_document

DEEPEST = 20


def read_document(source: Source, folder: Path, found: Collector) -> tree.Document:
    """Raises `ModelError` at once if a file is missing or the dates are unsound, since little else could be checked."""
    trial = Collector()
    document = _Loader(trial, None).document(source, folder)
    times = document.in_force([statement for statement in document.statements if isinstance(statement, tree.Time)])
    try:
        calendar = dates.calendar_of(times[0]) if times else None
    except Fault as fault:
        raise ModelError([fault.diagnostic]) from None
    # Any of the files may have the `time` line, which decides how dates are read in all of them.
    if calendar:
        return _Loader(found, calendar).document(source, folder)
    for diagnostic in trial.in_order():
        found.add(diagnostic)
    return document


class _Loader:
    def __init__(self, found: Collector, calendar: Calendar | None) -> None:
        self._found, self._calendar = found, calendar
        self._statements: list[tree.Statement] = []
        self._unreadable: set[str] = set()
        self._sources: dict[str, Source] = {}
        self._reach: dict[Source, frozenset[Source]] = {}
        self._characters = 0
        self._paths: list[tuple[tree.Include, str]] = []

    def document(self, source: Source, folder: Path) -> tree.Document:
        self._sources[_identity(locate(folder / os.path.basename(source.name))[0])] = source
        try:
            self._load([source], folder)
        except Fault as fault:
            raise ModelError([fault.diagnostic]) from None
        text = source.text
        for node, path in reversed(self._paths):
            text = f'{text[: node.file.span.start]}"{path}"{text[node.file.span.end :]}'
        whole = tree.Document(source, tuple(self._statements), frozenset(self._unreadable))
        return replace(whole, files=self._reach, calendar=self._calendar, text=text)

    def _load(self, chain: Sequence[Source], folder: Path) -> None:
        """Reads the last of a chain of files, each of which includes the next."""
        own = parse_document(chain[-1], self._found, self._calendar)
        self._unreadable |= own.unreadable
        reach: set[Source] = set()
        for statement in own.statements:
            if isinstance(statement, tree.Include):
                inner = self._include(statement, chain, folder)
                reach |= {inner, *self._reach[inner]}
            else:
                self._statements.append(statement)
        self._reach[chain[-1]] = frozenset(reach)

    def _include(self, node: tree.Include, chain: Sequence[Source], folder: Path) -> Source:
        """A file that is reached twice counts once, where it first stands."""
        name, span, bundled = node.file.value, node.file.span, _bundled.models()
        path = locate(folder / name)[0]
        if name in bundled and not os.path.isfile(path):
            path = bundled[name]
        elif not os.path.exists(path):
            fix = suggest(name, bundled, "a path starts from the folder of the file that has the 'include'")
            if Path(name).stem in bundled:
                fix = f'for the bundled model write include "{Path(name).stem}"'
            if os.path.isfile(f"{path}.epi"):
                fix = f'write include "{name}.epi"'
            raise Fault("E0110", span, f"there is no file or bundled model '{as_typed(str(path))}'", fix)
        elif len(chain) == 1 and '"' not in (absolute := os.path.abspath(path)):
            self._paths.append((node, as_typed(absolute)))
        if known := self._sources.get(_identity(path)):
            if known in chain:
                ring = " -> ".join(source.name for source in (*chain[chain.index(known) :], known))
                raise Fault("E0111", span, f"a file includes itself: {ring}", "remove one 'include'")
            return known
        if len(chain) > DEEPEST:
            message = f"includes are nested more than {DEEPEST} deep"
            raise Fault("E0111", span, message, "let one file include the others side by side")
        try:
            source = Included(as_typed(str(path)), read_text(path), span, path.parent)
        except FileError as error:
            raise Fault("E0110", span, error.cause, error.fix) from None
        if source.text.lstrip().startswith("<"):
            fix = "convert it first: epidsl convert model.xml model.epi"
            raise Fault("E0110", span, f"{source.name} is SBML, and only .epi text can be included", fix)
        self._characters += len(source.text)
        if self._characters > MOST_CHARACTERS:
            message = f"the included files have more than {MOST_CHARACTERS:,} characters"
            raise Fault("E0110", span, message, "write families in place of their members, and put numbers in tables")
        self._sources[_identity(path)] = source
        self._load([*chain, source], path.parent)
        return source


def _identity(path: Path) -> str:
    return os.path.normcase(os.path.realpath(path) if os.path.exists(path) else path)


def overridden_declarations(document: tree.Document, found: Collector) -> set[Span]:
    """The spans of the declared names that an including file declares again."""
    if len(document.files) < 2:
        return set()
    rivals: dict[tuple[str, str], list[tree.Name]] = {}
    without_count = set()
    for statement in document.statements:
        if isinstance(statement, tree.Index):
            for name in statement.names:
                rivals.setdefault(("index", name.text), []).append(name)
        elif isinstance(statement, tree.Declaration) and statement.keyword in ("param", "compartment", "var"):
            for item in statement.items:
                rivals.setdefault((statement.keyword, item.target.name.text), []).append(item.target.name)
                if statement.keyword != "param" and item.value is None:
                    without_count.add(item.target.name)
    lost: set[Span] = set()
    for names in rivals.values():
        winners = document.in_force(names)
        # A bare `compartment S` would empty it by accident, so that stays a second declaration.
        if without_count.isdisjoint(winners):
            lost.update(name.span for name in names if name not in winners)
    for statement in document.statements:
        if isinstance(statement, tree.Index):
            kept = [name for name in statement.names if name.span not in lost]
            if 0 < len(kept) < len(statement.names):
                message = f"'{kept[0].text}' must keep the values of the other indices here, which are declared again"
                both = ", ".join(name.text for name in statement.names)
                found.report("E0201", kept[0].span, message, f"declare them again together: 'index {both} in …'")
                found.raise_if_failed()
    return lost
