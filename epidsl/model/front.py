"""The compiler's front end: from text to a `Spec`, and from a `Spec` and settings to a checked `Network`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from epidsl.diagnostics.collector import Collector, listing, suggest
from epidsl.diagnostics.records import Source
from epidsl.model.checks.order import check_order, check_together
from epidsl.model.checks.rates import check_branches, check_equations, check_rates
from epidsl.model.checks.reach import check_reach
from epidsl.model.checks.stays import check_stays
from epidsl.model.checks.timing import check_conditions, check_discrete, too_frequent
from epidsl.model.expand import expand
from epidsl.model.files import Converted
from epidsl.model.history import keep_initial_values
from epidsl.model.includes import read_document
from epidsl.model.network import Network
from epidsl.model.resolve import resolve, resolve_settings
from epidsl.model.scenarios import items_of, names_in
from epidsl.model.spec import Spec
from epidsl.model.together import lower_together


def read_spec(source: Source, folder: Path, found: Collector) -> Spec:
    """`folder` holds the model's tables. The spec is complete only if `found` has no errors."""
    for warning in source.warnings if isinstance(source, Converted) else ():
        found.add(warning)
    return resolve(read_document(source, folder, found), folder, found)


def build_network(
    spec: Spec, scenario: str | None, settings: Sequence[Source], found: Collector, earlier: Sequence[Source] = ()
) -> Network:
    """Adds this stage's diagnostics to `found`, and raises `ModelError` with all of them if any is an error.

    `earlier` are settings that apply first, such as fitted values. The scenario follows, and then `settings`.
    """
    for name in () if found.failed else names_in(scenario):
        if name not in spec.scenarios:
            known = f"it has {listing(spec.scenarios, most=12)}" if spec.scenarios else "it has none"
            message = f"{spec.source.name} has no scenario '{name}'"
            found.report("E0204", None, message, suggest(name, spec.scenarios, known))
    first, last = (resolve_settings(spec, given, found) for given in (earlier, settings))
    assignments = [*first, *items_of(spec, scenario), *last]
    with np.errstate(all="ignore"):
        network = expand(spec, assignments, found)
        check_values(network, found)
        found.raise_if_failed()
        check_reach(network, found)
        check_order(network, found)
    texts = tuple(setting.text for setting in settings)
    network = keep_initial_values(lower_together(network))
    return replace(network, scenario=scenario, settings=texts, earlier=tuple(earlier), warnings=found.in_order())


def check_values(network: Network, found: Collector) -> None:
    """The checks whose outcome may depend on the values of the params."""
    check_rates(network, found)
    check_branches(network, found)
    check_equations(network, found)
    check_stays(network, found)
    check_conditions(network, found)
    check_discrete(network, found)
    check_together(network, found)
    for fault in too_frequent(network, network.end) if network.end is not None else ():
        found.add(fault)


def with_values(network: Network, values: Mapping[str, float]) -> Network:
    """The same model with new values for some parameters."""
    further = [f"{name}={float(value)!r}" for name, value in values.items()]
    settings = [Source("params", text) for text in (*network.settings, *further)]
    return build_network(network.spec, network.scenario, settings, Collector(), network.earlier)
