"""Makes unique names that are valid in SBML or in the language."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import chain, count

from epidsl.model.names import BUILT_IN
from epidsl.syntax.complaints import RESERVED

# A name would hide one of these functions, which a converted formula may call.
RESERVED_IN_EPI = RESERVED | BUILT_IN.keys() | {"asin", "acos", "atan", "sinh", "cosh"}


class Namer:
    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(taken)

    def fresh(self, wanted: str) -> str:
        numbered = (f"{wanted}_{number}" for number in count(2))
        name = next(name for name in chain([wanted, f"{wanted}_", f"{wanted}__"], numbered) if name not in self._taken)
        self._taken.add(name)
        return name


def as_id(name: str) -> str:
    """An SBML id is ASCII: `I[0,1]` gives `I_0_1`, and `β` gives `beta`."""
    letters = "".join(map(_in_ascii, unicodedata.normalize("NFKD", name.replace("+", "plus"))))
    word = re.sub(" +", "_", letters.strip())
    return word if word.isidentifier() else f"_{word}"


def _in_ascii(character: str) -> str:
    if character.isascii():
        return character if character.isalnum() or character == "_" else " "
    if not character.isalnum():
        return ""
    described = unicodedata.name(character, "X")
    letter = re.split("[ -]", described.replace("LAMDA", "LAMBDA"))[-1]
    return letter.capitalize() if character.isupper() else letter.lower()
