"""Which methods there are, and what each cannot honour."""

from epidsl.diagnostics.collector import listing, suggest
from epidsl.diagnostics.errors import RunError, UsageError
from epidsl.diagnostics.records import Diagnostic
from epidsl.model.network import Network
from epidsl.model.spec import Spec

METHODS = ("exact", "tau", "ode", "sde", "langevin")
_BUILT = ("exact",)


def choose(network: Network, method: str | None) -> str:
    """The method to use. Raises `RunError` with all that stands in its way."""
    spec = network.spec
    if method is not None and method not in METHODS:
        fix = suggest(str(method), METHODS, f"use {listing(METHODS, joint='or')}")
        raise UsageError(f"there is no method {method!r}; {fix}")
    method = method or ("sde" if spec.noises else "exact")
    refused = obstacles(spec, method)
    for name in sorted(network.missing, key=list(spec.families).index):
        fix = f"give it one in the model, in a scenario, or with --set {name}=…"
        refused.append(Diagnostic("E0214", f"a run needs a value for '{name}'", spec.families[name].span, fix))
    if refused:
        raise RunError(refused)
    return method


def check_applies(spec: Spec, method: str) -> None:
    if refused := obstacles(spec, method):
        raise RunError(refused)


def applicable(spec: Spec) -> list[str]:
    return [method for method in METHODS if not obstacles(spec, method)]


def obstacles(spec: Spec, method: str) -> list[Diagnostic]:
    found = []
    if spec.noises:
        message = "'noise' needs the method sde or langevin, which this version of epidsl does not have"
        found.append(Diagnostic("E0801", message, spec.noises[0].span, "remove the noise to run the arrows alone"))
    if spec.timeline and spec.discrete:
        message = "this version of epidsl checks models in discrete time, but has no method to run them"
        found.append(Diagnostic("E0801", message, spec.timeline.span, "write the model in continuous time, with rates"))
    for family in spec.of_kind("data")[:1]:
        message = "this version of epidsl checks 'data' lines, but has no method that draws them"
        found.append(Diagnostic("E0801", message, family.span, "remove the line, or 'observe' the law's mean"))
    if method not in _BUILT and not found:
        message = f"this version of epidsl does not have the method {method}"
        found.append(Diagnostic("E0801", message, None, f"use {listing(_BUILT, joint='or')}"))
    return found
