"""Applies scenarios one after another, and warns of settings that undo them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

from epidsl.diagnostics.collector import Abandoned, Collector, listing
from epidsl.diagnostics.records import Diagnostic
from epidsl.model import expressions as ex
from epidsl.model.constants import Constants, Member
from epidsl.model.network import Network
from epidsl.model.resolve import resolve_settings
from epidsl.model.spec import Assignment, Changed, Spec, scenario_items
from epidsl.syntax.spelling import member_name, split_setting

# Several scenarios travel as one text, which is also how results and reports name them.
_JOINT = " + "


def joined(names: Sequence[str]) -> str | None:
    return _JOINT.join(names) if names else None


def names_in(scenario: str | None) -> list[str]:
    return [] if scenario is None else scenario.split(_JOINT)


def items_of(spec: Spec, scenario: str | None) -> list[Assignment]:
    return scenario_items(names_in(scenario), spec.scenarios)


def overridden(network: Network) -> list[Diagnostic]:
    """A warning for each kind of setting that undoes the scenario, or that replaces another setting.

    A lone `--set` or a `--vary` of what the scenario sets is taken as meant, unless it undoes the whole scenario.
    """
    found = list(_repeated(network))
    if network.scenario is None or not network.settings:
        return found
    items = items_of(network.spec, network.scenario)
    first = resolve_settings(network.spec, network.earlier, Collector())
    declared, before = (Constants(network.spec, given, Collector()) for given in (first, [*first, *items]))
    changed = {item.reference.name for item in items if isinstance(item.value, Changed)}
    undone: dict[str, dict[str, bool]] = {}
    own, is_left = set(map(id, items)), False
    for name in before.assignments.keys() & before.members.keys():
        if all(given.span.source.text not in network.settings for given in network.constants.assignments[name]):
            is_left |= any(id(given) in own for given in before.assignments[name])
            continue
        # A setting may have changed an index, so that the scenario's own values no longer fit.
        with suppress(Abandoned):
            earlier = before.sources(name)
            for member, (assignment, *_) in network.constants.sources(name).items():
                is_own = id(earlier[member][0]) in own if member in earlier else name in changed
                value, source = _value(before, name, member), assignment.span.source
                is_same = value is not None and value == _value(network.constants, name, member)
                if source.text not in network.settings or (is_same and source.name != "--vary"):
                    is_left |= is_own
                elif is_own or (value != _value(declared, name, member) and not _names_params(assignment)):
                    undone.setdefault(source.name, {})[member_name(name, member)] = is_own
    for kind, members in sorted(undone.items()):
        is_meant = kind == "--vary" or (kind == "--set" and len(network.settings) == 1)
        if not (is_meant and is_left and all(members.values())):
            names = listing(sorted(members))
            message = f"{kind} undoes what the scenario '{network.scenario}' does to {names}"
            fix = f"{kind} applies after the scenario; to keep the scenario's effect, leave {names} out of it"
            found.append(Diagnostic("W0804", message, None, fix))
    return found


def _repeated(network: Network) -> Iterator[Diagnostic]:
    targets = ["".join(split_setting(text)[0].split()) for text in network.settings]
    for target, count in Counter(targets).items():
        if count > 1:
            yield Diagnostic("W0805", f"{target} is set more than once, and only the last counts", None, "set it once")


def _value(constants: Constants, name: str, member: Member) -> float | None:
    """None if the member has no value, or if it is an initial count, which may be random."""
    try:
        return constants.known(name, member)
    except KeyError:
        return None


def _names_params(assignment: Assignment) -> bool:
    return any(isinstance(part, ex.Reference) for formula in assignment.formulas() for part in ex.walk(formula.expr))
