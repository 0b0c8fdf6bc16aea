"""Chooses the method for a model, or says why none can run it."""

from collections.abc import Iterator
from importlib import import_module
from types import ModuleType

from epidsl.diagnostics.collector import listing, suggest
from epidsl.diagnostics.errors import RunError, UsageError
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.methods.obstacles import limitations, obstacle
from epidsl.methods.table import METHODS
from epidsl.model.network import Network
from epidsl.model.spec import Spec


def choose(network: Network, method: str | None) -> str:
    """The method to use. Raises `RunError` with all that stands in its way."""
    spec = network.spec
    if method is not None and method not in METHODS:
        fix = suggest(str(method), METHODS, f"use {listing(METHODS, joint='or')}")
        raise UsageError(f"there is no method {method!r}; {fix}")
    method = method or ("sde" if spec.noises else "ode" if spec.equations else "exact")
    refused = _refusals(spec, method, network)
    for name in sorted(network.missing, key=list(spec.families).index):
        fix = f"give it one in the model, in a scenario, or with --set {name}=…"
        refused.append(Diagnostic("E0214", f"a run needs a value for '{name}'", spec.families[name].span, fix))
    if refused:
        raise RunError(refused)
    return method


def implementation(spec: Spec, method: str) -> ModuleType:
    """The method's driver. It is imported only now, because importing numba is slow."""
    if refused := _refusals(spec, method):
        raise RunError(refused)
    return import_module(str(METHODS[method].discrete_driver if spec.discrete else METHODS[method].driver))


def verdicts(network: Network) -> dict[str, Diagnostic | None]:
    """Each method that can honour the model's lines, with the fault in its values that would stop it, if any."""
    return {method: obstacle(network, METHODS[method]) for method in _honouring(network.spec, network)}


def _honouring(spec: Spec, network: Network | None) -> list[str]:
    return [method for method in METHODS if not any(_obstacles(spec, method, network))]


def _refusals(spec: Spec, method: str, network: Network | None = None) -> list[Diagnostic]:
    if not (found := list(_obstacles(spec, method, network))):
        return []
    fitting = [name for name, fault in verdicts(network).items() if not fault] if network else []
    fix = f"use the method {listing(fitting or _honouring(spec, network), joint='or')}"
    fix += "; ode leaves the noise out" if spec.noises else ""
    return [Diagnostic("E0801", f"the method {method} {what}", span, fix) for what, span in found]


def _obstacles(spec: Spec, method: str, network: Network | None) -> Iterator[tuple[str, Span]]:
    if network:
        yield from limitations(network, METHODS[method])
    if spec.noises and METHODS[method].counts_individuals:
        yield "counts individuals, and cannot honour 'noise'", spec.noises[0].span
    if spec.equations and METHODS[method].counts_individuals:
        yield "counts individuals, and cannot honour a differential equation", spec.equations[0].span
    if spec.timeline and spec.discrete and not METHODS[method].discrete_driver:
        yield "cannot run a model in discrete time", spec.timeline.span
