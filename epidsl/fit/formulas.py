"""Constant expressions, with whole arrays of values for some params."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epidsl.maths import arrays
from epidsl.model import expressions as ex
from epidsl.model.constants import Binding, Constants, Member
from epidsl.model.spec import Formula

Key = tuple[str, Member]


class Formulas:
    """`constants` has the values of all that is not given. A value is an array only if it depends on what is."""

    def __init__(self, constants: Constants) -> None:
        self._constants = constants
        self._sources: dict[str, Any] = {}

    def value(self, formula: Formula, binding: Binding, given: Mapping[Key, Any]) -> Any:
        with np.errstate(all="ignore"):
            return self._fold(formula.expr, binding, formula, dict(given))

    def member(self, key: Key, given: Mapping[Key, Any]) -> Any:
        with np.errstate(all="ignore"):
            return self._member(key, dict(given))

    def _fold(self, expr: ex.Expr, binding: Binding, formula: Formula, known: dict[Key, Any]) -> Any:
        constants = self._constants

        def leaf(part: ex.Expr) -> Any:
            if isinstance(part, ex.Total):
                terms = constants.terms(part, binding, formula)
                return sum((self._fold(part.body, inner, formula, known) for inner in terms), 0.0)
            if isinstance(part, ex.Reference):
                member = constants.subscripts(part, binding, formula)
                return self._member((part.name, member), known) if member in constants.members[part.name] else np.nan
            return constants.evaluate(part, binding, formula, arrays)

        return ex.fold(expr, arrays, leaf)

    def _member(self, key: Key, known: dict[Key, Any]) -> Any:
        if key not in known:
            name, member = key
            if name not in self._sources:
                self._sources[name] = self._constants.sources(name)
            _, value, binding = self._sources[name].get(member, (None, np.nan, {}))
            known[key] = self._fold(value.expr, binding, value, known) if isinstance(value, Formula) else value
        return known[key]
