"""Which box flows into which. A box is a family, or one member where families would hide the structure."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

from epidsl.model import expressions as ex
from epidsl.model.network import Network
from epidsl.model.spec import Action, Arrow, At, Branch, Event, Every, Formula, Spec, Term

_LONGEST_EVENT = 26
_MOST_FLOWS_TO_A_SINK, _MOST_MEMBERS = 3, 12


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


def graph_of(spec: Spec, network: Network | None = None) -> tuple[dict[str, str], list[Flow]]:
    """The boxes and flows. A small model has a box for each member if an arrow crosses over, as R[j] -> Y[i] does."""
    is_plain = not (spec.discrete or spec.events or any(arrow.timed or arrow.is_equation for arrow in spec.arrows))
    if (
        network is None
        or not is_plain
        or len(network.compartments) > _MOST_MEMBERS
        or not any(map(_crosses, spec.arrows))
    ):
        return boxes(spec), flows(spec)
    from epidsl.symbolic.equations import equations_of
    from epidsl.symbolic.printing import as_epi

    equations, single = equations_of(network), []
    for flow in equations.flows:
        for source, target in product(flow.takes or [None], flow.gives or [None]):
            rate = flow.rate / (source or 1)
            drivers = [state.name for state in equations.compartments if source and rate.as_numer_denom()[0].has(state)]
            factors = sorted(rate.args, key=lambda factor: factor.has(*equations.compartments)) if rate.is_Mul else ()
            is_product = factors and all(factor.is_Symbol for factor in factors)
            label = " * ".join(map(as_epi, factors)) if is_product else as_epi(rate)
            single.append(Flow(source and source.name, target and target.name, (label,), tuple(drivers)))
    return {state.name: state.name for state in equations.compartments}, _merged(single)


def _crosses(arrow: Arrow) -> bool:
    """Whether it takes individuals from one family to a member of another that has other subscripts."""
    used, made = _members(arrow.reactants), _members(arrow.products)
    _cancel(used, made)
    pairs = ((source.expr, target.expr) for source in used for target in made)
    return any(a.name != b.name and a.operands and b.operands and a.operands != b.operands for a, b in pairs)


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
                origin = [f"from {_text(source)}"] if source and target and _crosses(arrow) else []
                origin += [_text(arrow.repeat.where)] if origin and arrow.repeat.where else []
                labels = (label, ", ".join(origin)) if origin else (label,)
                yield Flow(_family(source), _family(target), labels, tuple(own))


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
    delay = f" after {_text(event.trigger.delay)}" if event.trigger.delay else ""
    return f"on {_text(event.trigger.condition)}{delay}"


def _family(member: Formula | None) -> str | None:
    return member.expr.name if member else None


def _text(formula: Formula) -> str:
    written = formula.span.source.text[formula.span.start : formula.span.end]
    return " ".join(re.sub(r'("[^"\n]*")|#.*', lambda found: found[1] or "", written).split())
