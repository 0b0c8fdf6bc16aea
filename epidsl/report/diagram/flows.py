"""Which family flows into which, statement by statement."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from epidsl.model import expressions as ex
from epidsl.model.spec import Action, Arrow, At, Branch, Event, Every, Formula, Spec, Term

_LONGEST_EVENT = 26
_MOST_FLOWS_TO_A_SINK = 3


@dataclass(frozen=True)
class Flow:
    """All that goes from one family to another; None is the outside. `catalysts` drive it and are not used up."""

    source: str | None
    target: str | None
    labels: tuple[str, ...]
    catalysts: tuple[str, ...]


def boxes(spec: Spec) -> dict[str, str]:
    """Each family of compartments, with its indices."""
    return {
        family.name: f"{family.name}[{','.join(family.repeat.indices)}]" if family.repeat.indices else family.name
        for family in spec.of_kind("compartment")
    }


def flows(spec: Spec) -> list[Flow]:
    single = [flow for arrow in spec.arrows for flow in _arrow_flows(spec, arrow)]
    single += [flow for event in spec.events for action in event.actions for flow in _moves(action, _when(event))]
    single += [flow for phase in spec.phases for action in phase.actions for flow in _moves(action, "every 1")]
    return _merged(single)


def _merged(single: Iterable[Flow]) -> list[Flow]:
    merged: dict[tuple[str | None, str | None], Flow] = {}
    for flow in single:
        known = merged.get((flow.source, flow.target), flow)
        labels, catalysts = dict.fromkeys(known.labels + flow.labels), dict.fromkeys(known.catalysts + flow.catalysts)
        merged[flow.source, flow.target] = Flow(flow.source, flow.target, tuple(labels), tuple(catalysts))
    return list(merged.values())


def unboxed(every: Sequence[Flow]) -> tuple[set[str], list[Flow]]:
    """The sinks that many flows lead to, such as the dead, and the flows with those as named exits."""
    needed = {name for flow in every for name in (flow.source, *flow.catalysts)}
    needed |= {flow.target for flow in every if flow.source is None}
    arrivals = Counter(flow.target for flow in every if flow.target not in needed)
    sinks = {name for name, count in arrivals.items() if name and count > _MOST_FLOWS_TO_A_SINK}
    named = (
        replace(flow, target=None, labels=tuple(f"{label} to {flow.target}" for label in flow.labels))
        if flow.target in sinks
        else flow
        for flow in every
    )
    return sinks, _merged(named)


def _arrow_flows(spec: Spec, arrow: Arrow) -> Iterator[Flow]:
    drivers = _drivers(spec, arrow.value.expr)
    for position, branch in enumerate(arrow.branches or (None,)):
        used, made = _members(arrow.reactants), _members(arrow.products + (branch.products if branch else ()))
        kept = [] if arrow.timed else _cancel(used, made)
        catalysts = [member.expr.name for member in kept] + drivers
        sources, targets = _distinct(used), _distinct(made)
        # In `A + B -> C + D` each reactant becomes its own product.
        paired = len(sources) == len(targets)
        pairs = zip(sources, targets, strict=True) if paired else ((a, b) for a in sources for b in targets)
        for source, target in pairs:
            if source or target:
                others = [*kept, *(member for member in used if member is not source)]
                copies = sum(member.expr == target.expr for member in made) if target and len(used) < 2 else 1
                label = _label(arrow, branch, others, copies)
                own = [name for name in catalysts if name != _family(source or target) and not position]
                yield Flow(_family(source), _family(target), (label,), tuple(own))


def _members(terms: Sequence[Term]) -> list[Formula]:
    return [term.member for term in terms for _ in range(min(term.copies, 1000))]


def _distinct(members: list[Formula]) -> list[Formula | None]:
    return [*{member.expr: member for member in members}.values()] or [None]


def _cancel(used: list[Formula], made: list[Formula]) -> list[Formula]:
    """Takes those on both sides out of the two lists."""
    kept = []
    for member in list(used):
        if twin := next((other for other in made if other.expr == member.expr), None):
            used.remove(member)
            made.remove(twin)
            kept.append(member)
    return kept


def _label(arrow: Arrow, branch: Branch | None, others: list[Formula], copies: int) -> str:
    share = [branch.probability] if branch else []
    if arrow.timed:
        return ", ".join([*map(_text, share), _stay(arrow)]) + (f", {copies} each" if copies > 1 else "")
    factors = [*share, arrow.value, *(others if arrow.kind == "mass action" else [])]
    alone = len(factors) == 1 and copies == 1
    parts = [
        f"({_text(part)})" if part.expr.is_Add and not (alone or _closed(part)) else _text(part) for part in factors
    ]
    if len(parts) > len(share) + 1 and re.fullmatch(r"[^/]+/\s*\w+", parts[len(share)]) and arrow.value.expr.is_Mul:
        # `beta / N * I` would look like a division by both.
        parts[len(share)], _, divisor = parts[len(share)].partition("/")
        parts[-1] += f"/{divisor}"
    return " * ".join([str(copies)] * (copies > 1) + parts)


def _closed(formula: Formula) -> bool:
    return re.fullmatch(r"\([^()]*\)", _text(formula)) is not None


def _stay(arrow: Arrow) -> str:
    entry, leaving = re.search(r"[|∣]\s*(\w+)", arrow.span.text), _text(arrow.value)
    if entry and arrow.kind == "stay":
        stay = re.sub(rf"^{entry[1]}\s*\+\s*|\s*\+\s*{entry[1]}$", "", leaving, count=1)
        if stay != leaving or not re.search(rf"\b{entry[1]}\b", leaving):
            return f"after {stay}"
    return f"at {leaving}"


def _drivers(spec: Spec, rate: ex.Expr) -> list[str]:
    """The compartments that a rate reads, through lets and vars, other than to divide by them."""
    actions = [action for phase in spec.phases for action in phase.actions if action.verb == "set" and action.target]
    found: dict[str, None] = {}
    pending = [rate]
    while pending:
        part = pending.pop()
        if isinstance(part, ex.Reference) and part.name not in found:
            found[part.name] = None
            family = spec.families[part.name]
            pending += [family.formula.expr] if family.kind in ("let", "observe") else []
            pending += [act.amount.expr for act in actions if family.kind == "var" and _family(act.target) == part.name]
        elif not ex.is_reciprocal(part) and not isinstance(part, ex.Past):
            pending += ex.operands(part)
    return [name for name in boxes(spec) if name in found]


def _moves(action: Action, when: str) -> Iterator[Flow]:
    if action.verb != "set":
        label = f"{when}: {_text(action.amount)}"
        short = label if len(label) <= _LONGEST_EVENT else "events"
        yield Flow(_family(action.source), _family(action.target), (short,), ())


def _when(event: Event) -> str:
    if isinstance(event.trigger, At):
        return f"at {', '.join(map(_text, event.trigger.times))}"
    if isinstance(event.trigger, Every):
        limits = (("every", event.trigger.period), ("from", event.trigger.first), ("until", event.trigger.last))
        return " ".join(f"{word} {_text(formula)}" for word, formula in limits if formula)
    return f"on {_text(event.trigger.condition)}"


def _family(member: Formula | None) -> str | None:
    return member.expr.name if member else None


def _text(formula: Formula) -> str:
    written = formula.span.source.text[formula.span.start : formula.span.end]
    return " ".join(re.sub(r'("[^"\n]*")|#.*', lambda found: found[1] or "", written).split())
