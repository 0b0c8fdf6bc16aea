"""Matching the labels in a file to the members of an index."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

from epidsl.diagnostics.errors import FileError
from epidsl.io.cells import MEND_DATE, Cell, as_integer, plain_dashes, shortlist, tidy


def _folded(text: str) -> str:
    return plain_dashes(text).replace("’", "'").casefold()


def _as_r_name(text: str) -> str:
    """What R's `make.names` turns a column label into: `0-4` becomes `X0.4`."""
    return re.sub(r"[^\w.]", ".", text if re.match(r"[^\W\d_]|\.(?!\d)", text) else "X" + text)


_Key = Callable[[str], Hashable]
# From strict to loose: how to key a member, and how to key the file's text.
_SPELLINGS: tuple[tuple[_Key, _Key], ...] = (
    (str, str),
    (_folded, _folded),
    (as_integer, as_integer),
    (_as_r_name, str),
)


class Axis:
    """An index and its members."""

    def __init__(self, name: str, members: Sequence[int | str]) -> None:
        self.name = name
        self.members = tuple(tidy(str(member)) for member in members)
        self._lookups: list[tuple[_Key, dict[Hashable, list[int]]]] = []
        for member_key, text_key in _SPELLINGS:
            positions = defaultdict(list)
            for position, member in enumerate(self.members):
                if (key := member_key(member)) is not None:
                    positions[key].append(position)
            self._lookups.append((text_key, positions))

    def __len__(self) -> int:
        return len(self.members)

    def matches(self, text: str) -> list[int]:
        """The positions of the members that the text spells, by the strictest rule that finds any."""
        for text_key, positions in self._lookups:
            if found := positions.get(text_key(text)):
                return found
        return []

    def position(self, cell: Cell, file: str) -> int:
        found = self.matches(cell.text)
        if len(found) == 1:
            return found[0]
        if found:
            options = " or ".join(f"'{self.members[position]}'" for position in found)
            raise FileError(f"{file}, {cell.place}: '{cell.text}' could be {options}", "write the label exactly")
        cause = f"'{cell.text}' is not a label of the index {self.name}" if cell.text else "the label is missing"
        fix = MEND_DATE if cell.kind == "date" else f"write one of {shortlist(self.members)}"
        raise FileError(f"{file}, {cell.place}: {cause}", fix)
