"""A network to its stability report."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import sympy
from sympy import Symbol

from epidsl.analysis.context import Context
from epidsl.analysis.equilibria.listing import list_equilibria
from epidsl.analysis.equilibria.summary import portray
from epidsl.analysis.equilibria.transforms import transforms_of
from epidsl.analysis.findings import Analysis, Total
from epidsl.analysis.next_generation.infection import find_infection
from epidsl.analysis.noise.bounds import noise_of
from epidsl.analysis.numeric import NumericSystem, frozen
from epidsl.analysis.program import value_of
from epidsl.analysis.r0.reproduction import reproductions
from epidsl.diagnostics.collector import listing
from epidsl.model.network import Network
from epidsl.symbolic.budget import Budget
from epidsl.symbolic.equations import substituted
from epidsl.symbolic.system import System, pure_sinks
from epidsl.syntax.spelling import number_text

_MOST_TRIED = 24


def analyse(network: Network, at: float | None = None, budget: float = 30) -> Analysis:
    """`at` is the time at which rates are frozen, and `budget` the seconds that symbolic work may take in all."""
    written = frozen(network, at)
    with Budget(budget) as allowance, np.errstate(all="ignore"):
        context = Context(NumericSystem(_specialised(written)), allowance)
        numbers = reproductions(context)
        found = list_equilibria(context, [expr for it in numbers.formulas.values() for expr in it.preferred])
        count = len(found.candidates)
        equilibria = [portray(context, it, numbers, min(0.5, 2 / (count - k))) for k, it in enumerate(found.candidates)]
        noise = noise_of(context, numbers, network) if written.noise else None
    system = context.system
    return Analysis(
        at=system.at,
        params={symbol.name: it.value for symbol, it in written.parameters.items()},
        equations=system.equations,
        totals=_totals(context),
        sinks=tuple(it.name for it in system.sinks),
        infected=context.model.infection.account,
        r0=numbers.r0,
        why_no_r0=numbers.why_no_r0,
        r_initial=numbers.r_initial,
        equilibria=tuple(equilibria),
        complete=found.complete,
        completeness=found.completeness,
        transforms=transforms_of(system.equations),
        notes=(*system.notes, *_notes(context), *context.notes),
        left_out=tuple(allowance.left_out),
        noise=noise,
        changing=system.changing,
    )


def _totals(context: Context) -> tuple[Total, ...]:
    amounts = [(total, context.system.amount(total)) for total in context.system.totals]
    return tuple(
        Total(
            sympy.Add(*(n * it for it, n in total.items())), context.quantity(amount, value_of(amount, context.values))
        )
        for total, amount in amounts
    )


def _notes(context: Context) -> list[str]:
    notes = []
    if context.system.missing:
        names = listing((it.name for it in context.system.missing), most=12)
        notes.append(f"The report is purely symbolic, for want of a value for {names}.")
    if context.model.infection.imports:
        notes.append("Imports of infection are set aside for the reproduction numbers, but not for the equilibria.")
    return notes


def _structure(system: System) -> tuple[int, ...]:
    """What special values of params may change, so that formulas for other values would not carry over."""
    infection = find_infection(system)
    clocks_alone = sum(stay.hazard == 0 for stay in system.equations.stays)
    return len(system.totals), len(infection.healthy.totals), bool(infection.imports), clocks_alone


def _fixed(system: System, params: list[Symbol]) -> System:
    fixed = system.fixed(params)
    return replace(fixed, sinks=pure_sinks(fixed.equations))


def _balancing(system: System) -> list[Symbol]:
    """The params whose values conserve a further total, as when births equal deaths by value and not by name."""
    values = system.values
    if len((exact := system.fixed(values)).live_totals) == len(system.live_totals):
        return []
    found: list[Symbol] = []
    for total in exact.live_totals:
        for term, change in system.changes.items():
            if sum(weight * change[it] for it, weight in total.items()) and term.xreplace(values) != 0:
                found += [it for it in values if it not in found and term.has(it)]
    if not find_infection(system).compartments:
        return found

    # Where the dead and the recovered keep a ratio, a total is conserved at any values, and none is special.
    def matters(symbol: Symbol) -> bool:
        moved = replace(system.parameters[symbol], value=values[symbol] * 1.37)
        other = replace(system, parameters={**system.parameters, symbol: moved})
        return len(other.fixed(values).live_totals) < len(exact.live_totals)

    return found if any(map(matters, found[:_MOST_TRIED])) else []


def _exponents(system: System) -> list[Symbol]:
    """The params in powers of the infected, as in `I^p`, whose slope at 0 is 0, finite or infinite by their values."""
    powers = {it for flow in system.equations.flows for it in flow.rate.atoms(sympy.Pow) if not it.exp.is_number}
    nobody = dict.fromkeys(find_infection(system).compartments if powers else (), sympy.S.Zero)
    used = {symbol for it in powers if substituted(it.base, nobody) == 0 for symbol in it.exp.free_symbols}
    return [it for it in system.values if it in used]


def _switches(system: System) -> list[Symbol]:
    """The params that do nothing but choose between cases, as in `if(season == 0, a, b)`."""
    parts = [*(it.rate for it in system.equations.flows), *system.initial.values()]
    tests = {it for part in parts for it in part.atoms(sympy.Eq, sympy.Ne) if len(it.free_symbols) == 1}
    chosen = {symbol for it in tests for symbol in it.free_symbols}
    for part in parts if chosen else ():
        chosen -= part.xreplace({it: sympy.Dummy() > 0 for it in tests}).free_symbols
    return [it for it in system.values if it in chosen]


def with_zeros(system: System, varied: Collection[str] = ()) -> System:
    """The system of a scan or a sweep, which has the report's structure while the params that are 0 stay so."""
    zeros = _zeros(system, varied)
    return _fixed(system, zeros) if zeros else system


def _zeros(system: System, varied: Collection[str] = ()) -> list[Symbol]:
    zeros = [it for it, value in system.values.items() if value == 0 and it.name not in varied]
    fixed: list[Symbol] = []
    if zeros and (special := _structure(_fixed(system, zeros))) != _structure(system):
        fixed = zeros
        for param in zeros if len(zeros) <= 8 else ():
            fewer = [it for it in fixed if it != param]
            fixed = fewer if _structure(_fixed(system, fewer)) == special else fixed
    return fixed


def _specialised(system: System) -> System:
    """With those params taken at their values which thereby give the model another structure."""
    values, fixed = system.values, _zeros(system)
    fixed += [it for it in dict.fromkeys([*_exponents(system), *_switches(system)]) if it not in fixed]
    fixed += _balancing(system.fixed(fixed))
    if not fixed:
        return system
    settings = listing((f"{it.name} = {number_text(values[it])}" for it in fixed), most=12)
    note = f"The formulas take {settings}, since with other values the model has another structure."
    return replace(_fixed(system, fixed), notes=(*system.notes, note))
