"""Analyses a network: its reproduction numbers, its equilibria and their stability."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import sympy
from sympy import Symbol

from epidsl.analysis.context import Context
from epidsl.analysis.equilibria.listing import list_equilibria
from epidsl.analysis.equilibria.summary import describe
from epidsl.analysis.equilibria.transforms import transforms_of
from epidsl.analysis.findings import Analysis, Periodic, Total
from epidsl.analysis.next_generation.infection import find_infection
from epidsl.analysis.noise.bounds import noise_of
from epidsl.analysis.notation import shorthand_of
from epidsl.analysis.numeric import NumericSystem, frozen
from epidsl.analysis.program import value_of
from epidsl.analysis.r0.periodic import NotPeriodic, Seasonal
from epidsl.analysis.r0.reproduction import reproductions
from epidsl.analysis.theorems.verdicts import theorems_of, with_proved_conditions
from epidsl.analysis.thresholds.results import periodic_r0, with_thresholds
from epidsl.diagnostics.collector import line_list, listing
from epidsl.model.network import Network
from epidsl.symbolic.budget import Budget
from epidsl.symbolic.equations import substituted
from epidsl.symbolic.system import System, pure_sinks
from epidsl.syntax.spelling import number_text

_MOST_TRIED = 24


def analyse(
    network: Network,
    at: float | None = None,
    budget: float = 30,
    infections: Sequence[str] = (),
    scanned: str | None = None,
) -> Analysis:
    """`at` is the time at which rates are frozen, and `budget` the seconds that symbolic work may take in all.

    `infections` are the labels of the new infections. The bifurcation at R0 = 1 is along the `scanned` parameter.
    """
    written = frozen(network, at, infections)
    with Budget(budget) as allowance, np.errstate(all="ignore"):
        context = Context(NumericSystem(_specialised(written)), allowance)
        context.shorthand = shorthand_of(network, context.system)
        periodic = _periodic(context, network, infections) if at is None else None
        context.model.r0_name = "R_frozen" if periodic else "R0"
        numbers = reproductions(context)
        found = list_equilibria(context, [expr for formula in numbers.formulas.values() for expr in formula.preferred])
        count = len(found.candidates)
        equilibria = [
            describe(context, one, numbers, min(0.5, 2 / (count - k))) for k, one in enumerate(found.candidates)
        ]
        theorems = theorems_of(context, network, numbers.r0, found.candidates, equilibria)
        noise = noise_of(context, numbers, network) if written.noise else None
        system = context.system
        analysis = Analysis(
            at=system.at,
            params={symbol.name: param.value for symbol, param in written.parameters.items()},
            equations=system.written,
            totals=_totals(context),
            sinks=tuple(sink.name for sink in system.sinks),
            infected=context.model.infection.account,
            r0=numbers.r0,
            why_no_r0=numbers.why_no_r0,
            r_initial=numbers.r_initial,
            equilibria=tuple(map(with_proved_conditions, equilibria, theorems.verdicts)),
            complete=found.complete,
            completeness=found.completeness,
            transforms=transforms_of(system.equations),
            notes=(*system.notes, *_notes(context), *context.notes),
            noise=noise,
            changing=system.changing,
            shorthand=context.shorthand,
            theorems=theorems,
        )
        analysis = with_thresholds(analysis, context, found.candidates, network, scanned)
    # The endemic polynomial gives those equilibria in terms of its root.
    has_states = analysis.endemic_polynomial and analysis.endemic_polynomial.state
    left_out = (line for line in allowance.left_out if not (has_states and line.startswith("Formulas for the endemic")))
    return replace(analysis, left_out=tuple(left_out), periodic=periodic)


def _periodic(context: Context, network: Network, infections: Sequence[str]) -> Periodic | None:
    if not context.system.changing or context.system.equations.discrete:
        return None
    try:
        return periodic_r0(Seasonal(frozen(network, None, infections, keep_time=True), with_zeros))
    except NotPeriodic as error:
        context.notes += [f"There is no periodic R0, since {why}." for why in error.args]
        return None


def _totals(context: Context) -> tuple[Total, ...]:
    sums = [sympy.Add(*(n * state for state, n in total.items())) for total in context.system.totals]
    amounts = (total.xreplace(context.system.initial) for total in sums)
    return tuple(map(Total, sums, (context.quantity(size, value_of(size, context.values)) for size in amounts)))


def _notes(context: Context) -> list[str]:
    notes = []
    if context.system.missing:
        names = listing((param.name for param in context.system.missing), most=12)
        notes.append(f"The report is purely symbolic, for want of a value for {names}.")
    if spans := context.system.infections:
        lines = line_list(span.line for span in spans)
        notes.append(f"Only the arrows that were named ({lines}) count as new infections; all others are transitions.")
    if context.model.infection.imports:
        notes.append("Imports of infection are set aside for the reproduction numbers, but not for the equilibria.")
    return notes


def _structure(system: System) -> tuple[int, ...]:
    """The features of a system that special parameter values may change, which would invalidate its formulas."""
    infection = find_infection(system)
    clocks_alone = sum(stay.hazard == 0 for stay in system.equations.stays)
    return len(system.totals), len(infection.healthy.totals), bool(infection.imports), clocks_alone


def _fixed(system: System, params: list[Symbol]) -> System:
    fixed = system.fixed(params)
    return replace(fixed, sinks=pure_sinks(fixed.equations))


def _balancing(system: System) -> list[Symbol]:
    """The parameters whose values conserve a further total, as when births and deaths happen to be equal."""
    values = system.values
    if len((exact := system.fixed(values)).live_totals) == len(system.live_totals):
        return []
    found: list[Symbol] = []
    for total in exact.live_totals:
        for term, change in system.changes.items():
            if sum(weight * change[state] for state, weight in total.items()) and term.xreplace(values) != 0:
                found += [param for param in values if param not in found and term.has(param)]
    if not find_infection(system).compartments:
        return found

    # Where the dead and the recovered keep a ratio, a total is conserved at any values, and none is special.
    def matters(symbol: Symbol) -> bool:
        moved = replace(system.parameters[symbol], value=values[symbol] * 1.37)
        other = replace(system, parameters={**system.parameters, symbol: moved})
        return len(other.fixed(values).live_totals) < len(exact.live_totals)

    return found if any(map(matters, found[:_MOST_TRIED])) else []


def _exponents(system: System) -> list[Symbol]:
    """The parameters in powers of the infected, as in `I^p`, which decide whether the derivative at 0 is finite."""
    powers = {
        power for flow in system.equations.flows for power in flow.rate.atoms(sympy.Pow) if not power.exp.is_number
    }
    nobody = dict.fromkeys(find_infection(system).compartments if powers else (), sympy.S.Zero)
    used = {symbol for power in powers if substituted(power.base, nobody) == 0 for symbol in power.exp.free_symbols}
    return [param for param in system.values if param in used]


def _switches(system: System) -> list[Symbol]:
    """The params that do nothing but choose between cases, as in `if(season == 0, a, b)`."""
    parts = [*(flow.rate for flow in system.equations.flows), *system.initial.values()]
    tests = {test for part in parts for test in part.atoms(sympy.Eq, sympy.Ne) if len(test.free_symbols) == 1}
    chosen = {symbol for test in tests for symbol in test.free_symbols}
    for part in parts if chosen else ():
        chosen -= part.xreplace({test: sympy.Dummy() > 0 for test in tests}).free_symbols
    return [param for param in system.values if param in chosen]


def with_zeros(system: System, varied: Collection[str] = ()) -> System:
    """The system for a scan or a sweep. Parameters that are 0 and not varied are fixed, as in the report."""
    zeros = _zeros(system, varied)
    return _fixed(system, zeros) if zeros else system


def _zeros(system: System, varied: Collection[str] = ()) -> list[Symbol]:
    zeros = [symbol for symbol, value in system.values.items() if value == 0 and symbol.name not in varied]
    fixed: list[Symbol] = []
    if zeros and (special := _structure(_fixed(system, zeros))) != _structure(system):
        fixed = zeros
        for param in zeros if len(zeros) <= 8 else ():
            fewer = [other for other in fixed if other != param]
            fixed = fewer if _structure(_fixed(system, fewer)) == special else fixed
    return fixed


def _specialised(system: System) -> System:
    """The system with those parameters fixed whose values give the model another structure."""
    values, fixed = system.values, _zeros(system)
    fixed += [param for param in dict.fromkeys([*_exponents(system), *_switches(system)]) if param not in fixed]
    fixed += _balancing(system.fixed(fixed))
    if not fixed:
        return system
    settings = listing((f"{other.name} = {number_text(values[other])}" for other in fixed), most=12)
    note = f"The formulas take {settings}, since with other values the model has another structure."
    return replace(_fixed(system, fixed), notes=(*system.notes, note))
