"""The summary of a model that `check` prints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from epidsl.diagnostics.collector import Collector, listing
from epidsl.diagnostics.errors import ModelError
from epidsl.diagnostics.records import Diagnostic, Source, printable
from epidsl.io.text import as_typed
from epidsl.methods.choice import verdicts
from epidsl.model.conservation import conserved_totals, total_text
from epidsl.model.front import build_network, read_spec
from epidsl.model.network import Network
from epidsl.model.together import as_written
from epidsl.opening import open_model
from epidsl.results.wording import counted
from epidsl.syntax.spelling import number_text

_MOST_TOTALS_SHOWN = 12


@dataclass(frozen=True)
class Account:
    """`network` is None where errors kept the model from being built."""

    name: str
    diagnostics: tuple[Diagnostic, ...]
    network: Network | None

    @property
    def ok(self) -> bool:
        return all(diagnostic.severity != "error" for diagnostic in self.diagnostics)

    def to_dict(self) -> dict[str, Any]:
        found = {"model": self.name, "ok": self.ok, "diagnostics": list(map(_diagnostic, self.diagnostics))}
        if (network := self.network) is None:
            return found
        totals = [
            {
                "formula": total_text(network, weights),
                "weights": {network.state(state).name: weight for state, weight in weights.items()},
                "value": _initial_total(network, weights),
            }
            for weights in conserved_totals(network)
        ]
        faults = verdicts(network)
        return found | {
            "title": network.spec.title,
            "size": _size(network),
            "conserved": totals,
            "methods": [method for method, fault in faults.items() if not fault],
            "refused": {method: _diagnostic(fault) for method, fault in faults.items() if fault},
            "scenarios": list(network.spec.scenarios),
            "missing": sorted(network.missing),
        }

    def __str__(self) -> str:
        severities = [diagnostic.severity for diagnostic in self.diagnostics]
        faults = [counted(severities.count(kind), kind) for kind in ("error", "warning") if kind in severities]
        lines = [f"{self.name}: {', '.join(faults if not self.ok else ['ok', *faults])}"]
        if self.network:
            facts = self.to_dict()
            totals = [
                total["formula"] + ("" if total["value"] is None else f" = {number_text(total['value'])}")
                for total in facts["conserved"]
            ]
            if len(totals) > _MOST_TOTALS_SHOWN:
                totals[_MOST_TOTALS_SHOWN - 1 :] = [f"and {len(totals) - _MOST_TOTALS_SHOWN + 1:,} more"]
            size = [counted(n, noun.replace("_", " ").removesuffix("s")) for noun, n in facts["size"].items() if n]
            rows = {
                "size": [", ".join(size)],
                "conserved": totals or ["nothing"],
                "methods": [", ".join(facts["methods"]) or "none"],
                "refused": [f"{name}: {why['message']} ({why['code']})" for name, why in facts["refused"].items()],
                "scenarios": [", ".join(facts["scenarios"])] if facts["scenarios"] else [],
                "no value": [listing(facts["missing"], most=20)] if facts["missing"] else [],
            }
            lines += [
                f"  {'' if k else head:<11}{text}" for head, texts in rows.items() for k, text in enumerate(texts)
            ]
        return "\n".join(map(printable, lines))


def take_account(model: str, scenario: str | None, settings: Sequence[Source]) -> Account:
    """Unless a scenario is named, each of the model's is checked too."""
    found = Collector()
    try:
        network = build_network(read_spec(*open_model(model), found), scenario, settings, found)
    except ModelError as error:
        return Account(as_typed(model), error.diagnostics, None)
    for other in network.spec.scenarios if scenario is None else ():
        try:
            build_network(network.spec, other, settings, Collector())
        except ModelError as error:
            for diagnostic in error.diagnostics:
                if diagnostic.severity == "error":
                    found.add(replace(diagnostic, message=f"in scenario '{other}', {diagnostic.message}"))
    return Account(as_typed(model), found.in_order(), network)


def _size(network: Network) -> dict[str, int]:
    timed = sum(transition.arrow.timed for transition in network.transitions)
    equations = sum(transition.arrow.is_equation for transition in network.transitions)
    return {
        "compartments": len(network.compartments),
        "vars": sum(len(network.members[family.name]) for family in network.spec.of_kind("var")),
        "arrows": len(network.transitions) - timed - equations,
        "timed_arrows": timed,
        "equations": equations,
        "events": sum(bool(as_written(network, event.steps)) or not event.steps for event in network.interventions),
        "params": len(network.spec.of_kind("param")),
    }


def _initial_total(network: Network, weights: Mapping[int, int]) -> float | None:
    counts = {state: network.constant(network.initials[state].value) for state in weights}
    return None if None in counts.values() else sum(weights[state] * (count or 0.0) for state, count in counts.items())


def _diagnostic(diagnostic: Diagnostic) -> dict[str, Any]:
    fields = ("code", "severity", "message", "fix", "file", "line", "column")
    span = diagnostic.span
    end = span.source.locate(span.end) if span else (None, None)
    return {name: getattr(diagnostic, name) for name in fields} | {"end_line": end[0], "end_column": end[1]}
