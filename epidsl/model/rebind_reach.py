"""How far a change of some params reaches into a model."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass

from epidsl.model import expressions as ex
from epidsl.model.constants import Constants
from epidsl.model.expressions import Expr
from epidsl.model.spec import Formula, IndexSet, Repeat, Timeline


def followers(constants: Constants, params: set[str]) -> set[str]:
    """The params, and all the params and constant lets that are derived from them."""
    spec, changed = constants.spec, set(params)
    for name in constants.order:
        formulas = [formula for it in constants.assignments.get(name, ()) for formula in it.formulas()]
        if name in spec.families and not spec.reads[name] and any(mentions(it.expr, changed) for it in formulas):
            changed.add(name)
    return changed


def reshape(constants: Constants, changed: set[str]) -> bool:
    """Whether these have a say in which members and arrows there are, or in the time range."""
    spec = constants.spec
    parts = [spec.indices, spec.families, spec.timeline, spec.arrows, spec.events, spec.noises, spec.phases]
    return any(mentions(expr, changed) for expr in (*constants.deciding, *_structural([*parts, constants.assignments])))


def mentions(expr: Expr, names: set[str]) -> bool:
    return any(isinstance(part, ex.Reference) and part.name in names for part in ex.walk(expr))


def _structural(thing: object, whole: bool = False) -> Iterator[Expr]:
    if isinstance(thing, Formula):
        yield from [thing.expr] if whole else (it for part in ex.walk(thing.expr) for it in _fixed_operands(part))
    elif isinstance(thing, dict | list | tuple):
        for item in thing.values() if isinstance(thing, dict) else thing:
            yield from _structural(item, whole)
    elif is_dataclass(thing) and type(thing).__module__ == Formula.__module__:
        for it in fields(thing):
            yield from _structural(getattr(thing, it.name), whole or isinstance(thing, IndexSet | Repeat | Timeline))


def _fixed_operands(part: Expr) -> Sequence[Expr]:
    if isinstance(part, ex.Total | ex.Past | ex.Over):
        return part.operands[1:]
    if isinstance(part, ex.Apply) and part.name == "choose" and ex.free_indices(part.operands[0]):
        return part.operands[:1]
    return part.operands if isinstance(part, ex.Reference | ex.Count | ex.Incidence) else ()
