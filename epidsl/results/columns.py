"""The variables of a result, their columns, and the names by which users ask for those."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Literal

from epidsl.diagnostics.errors import Error, UsageError
from epidsl.diagnostics.records import printable
from epidsl.io.text import clean_text
from epidsl.syntax.spelling import Subscript, member_name

Member = tuple[Subscript, ...]

_LISTED_NAMES = 12
_NAME_IN_LIST = re.compile(r'(?:\[(?:"[^"]*"|[^\]])*\]?|[^,\[])+')
_SUBSCRIPT_IN_LIST = re.compile(r'(?:"[^"]*"|[^,])+')


@dataclass(frozen=True)
class Variable:
    """A scalar, whose one member is `()`, or a family, whose members are some of its axes' product, row by row."""

    name: str
    kind: Literal["compartment", "var", "observable"]
    indices: tuple[str, ...]
    axes: tuple[tuple[Subscript, ...], ...]
    members: tuple[Member, ...]

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(member_name(self.name, member) for member in self.members)

    @cached_property
    def _members_by_text(self) -> dict[tuple[str, ...], Member]:
        return {tuple(map(str, member)): member for member in self.members}


class UnknownColumnError(Error, KeyError):
    """A name stands for no variable or member, or for several."""

    def __str__(self) -> str:
        # KeyError would wrap the message in quotes.
        return printable(self.args[0])


def column_names(variables: Iterable[Variable]) -> tuple[str, ...]:
    return tuple(column for variable in variables for column in variable.columns)


def split_names(text: str) -> list[str]:
    """The names in a comma-separated list; a comma between brackets belongs to its name."""
    return [name.strip() for name in _NAME_IN_LIST.findall(text) if name.strip()]


def select(variables: Sequence[Variable], names: Sequence[str]) -> tuple[Variable, ...]:
    """The named families and members, in declared order. A lone string is read as a comma-separated list."""
    wanted: dict[str, set[Member]] = {}
    for name in split_names(names) if isinstance(names, str) else names:
        variable, member = find(variables, name)
        wanted.setdefault(variable.name, set()).update(variable.members if member is None else [member])
    if not wanted:
        raise UsageError("the list of columns is empty; name at least one, or leave the list out")
    return tuple(
        replace(variable, members=tuple(member for member in variable.members if member in wanted[variable.name]))
        for variable in variables
        if variable.name in wanted
    )


def find(variables: Sequence[Variable], name: str) -> tuple[Variable, Member | None]:
    """The variable that a name refers to, with the member if the name picks one."""
    if not isinstance(name, str):
        raise UnknownColumnError(f"{name!r} is not a column; columns go by name, and {_listing(variables)}")
    name = clean_text(name).strip()
    for variable in variables:
        if variable.name == name:
            return variable, None
    readings = [
        (variable, member)
        for variable in variables
        if variable.indices and name.startswith(variable.name)
        if (member := variable._members_by_text.get(_subscripts(name.removeprefix(variable.name)))) is not None
    ]
    if len(readings) > 1:
        spelled = " or ".join(f"'{member_name(variable.name, member)}'" for variable, member in readings)
        raise UnknownColumnError(f"'{name}' can be read in more than one way; write {spelled}")
    if not readings:
        raise UnknownColumnError(f"'{name}' is not a column; {_advice(variables, name)}")
    return readings[0]


def _subscripts(suffix: str) -> tuple[str, ...]:
    """The subscripts in what follows a family's name: `[0, 1]`, or a paper's `01` or `_01`."""
    suffix = suffix.strip()
    if suffix.startswith("[") and suffix.endswith("]"):
        return tuple(_unquoted(part.strip()) for part in _SUBSCRIPT_IN_LIST.findall(suffix[1:-1]))
    if suffix.startswith("_"):
        return tuple(suffix[1:])
    return tuple(suffix) if suffix.isdigit() else ()


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


def _advice(variables: Sequence[Variable], name: str) -> str:
    known = [variable.name for variable in variables] + list(column_names(variables))
    same_but_for_case = [candidate for candidate in known if candidate.casefold() == name.casefold()]
    if close := same_but_for_case or get_close_matches(name, known, n=1):
        return f"did you mean '{close[0]}'?"
    return _listing(variables)


def _listing(variables: Sequence[Variable]) -> str:
    names = ", ".join(variable.name for variable in variables[:_LISTED_NAMES])
    others = len(variables) - _LISTED_NAMES
    return f"the names are {names}" + (f" and {others:,} more" if others > 0 else "")
