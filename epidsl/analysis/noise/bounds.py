"""What a report adds for Itô equations: a bound that keeps solutions positive, and a rare infection's growth rate."""

from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.analysis.context import MOST_FOR_ALGEBRA, Context
from epidsl.analysis.findings import Growth, Noise, Quantity, Reproduction
from epidsl.analysis.noise.invasion import Invasion
from epidsl.analysis.program import value_of
from epidsl.analysis.r0.reproduction import Reproductions
from epidsl.diagnostics.collector import line_list
from epidsl.ir.forms.intervals import Interval
from epidsl.model.network import Network, Period, Step
from epidsl.model.together import as_written
from epidsl.symbolic import lyapunov
from epidsl.symbolic.algebra import Algebra
from epidsl.symbolic.changing import Changing
from epidsl.symbolic.equations import build_equations, derivatives, substituted
from epidsl.symbolic.system import System, noise_terms

_MOST_INFECTED = 40


class _NoRate(Exception):
    """There is no growth rate. The message says why."""


def noise_of(context: Context, numbers: Reproductions, network: Network) -> Noise:
    """The results must hold at all times, so none is taken from rates that are frozen at one time."""
    system, notes = context.system, []
    if system.equations.exits or len(system.live) > MOST_FOR_ALGEBRA:
        timed = system.equations.exits
        why = "with timed arrows the counts alone are no Markov process" if timed else "it is too large"
        return Noise(None, None, None, (f"The noise is not analysed: {why}.",))
    if system.delayed:
        return Noise(None, None, None, ("The noise is not analysed: with a lag the counts are no Markov process.",))
    changing = Changing(network)
    unfrozen = unfrozen_system(system, changing)
    parts = [*unfrozen.equations.rates.values(), *(term for process in unfrozen.noise for term in process.values())]
    ranges = {symbol: limits for symbol, limits in changing.ranges.items() if any(part.has(symbol) for part in parts)}
    steps = [(event, step) for event in network.interventions for step in as_written(network, event.steps)]
    jumps = [(event, step) for event, step in steps if _changes_count(network, step)]
    bound = None
    if cuts := [step.action.span for _, step in jumps if step.action.verb != "add"]:
        notes.append(f"Positivity is not claimed, since an event may empty a compartment ({line_list(cuts)}).")
    else:
        bound = _bound(context, unfrozen, ranges, notes)
    growth = None
    if context.model.infected:
        try:
            if ranges or any(isinstance(event.trigger, Period) for event, _ in jumps):
                raise _NoRate("the model changes with time or by events, and a rate frozen at one time proves nothing")
            growth = _growth(context, numbers.r0)
        except _NoRate as error:
            notes.append(f"There is no growth rate of a rare infection: {error}.")
    shown = unfrozen_system(system, Algebra(network)) if ranges else unfrozen
    return Noise(lyapunov.generator(shown), bound, growth, tuple(notes))


def unfrozen_system(system: System, algebra: Algebra) -> System:
    """The arrows and the noise as this algebra writes them. A param that the report does not list is a number."""
    equations, noise = build_equations(algebra), noise_terms(algebra)
    fixed = {symbol: value for symbol, value in algebra.values().items() if symbol not in system.parameters}
    noise = tuple({state: substituted(term, fixed) for state, term in process.items()} for process in noise)
    parameters = {symbol: param for symbol, param in algebra.parameters.items() if symbol not in fixed}
    parameters |= system.parameters
    return replace(system, equations=equations.replaced(fixed), noise=noise, parameters=parameters)


def _changes_count(network: Network, step: Step) -> bool:
    return any(state is not None and state in network.flowing for state in (step.source, step.target))


def _bound(context: Context, system: System, ranges: dict[Symbol, Interval], notes: list[str]) -> Quantity | None:
    found, cause = context.budget.attempt(0.5, lyapunov.bound, system, system.values, ranges)
    if cause:
        context.budget.leave_out("A bound on the generator", cause)
    elif not found:
        notes.append("No constant bounds it term by term. That leaves open whether solutions stay positive.")
    elif ranges:
        notes.append("The bound takes the supremum over all times of whatever changes, at these values of the params.")
    return context.quantity(found[0], value_of(found[0], context.values)) if found else None


def _growth(context: Context, r0: Reproduction | None) -> Growth:
    system, infection, x = context.system, context.model.infection, context.snapshot.disease_free
    ill = infection.compartments
    if r0 is None or x is None:
        raise _NoRate("it is taken where R0 is")
    if len(ill) > _MOST_INFECTED:
        raise _NoRate("there are too many infected compartments")
    nobody = dict.fromkeys(ill, sympy.S.Zero) | {sink: system.initial[sink] for sink in system.sinks}
    rows = [[infection.gains[state] - infection.losses[state] for state in ill]]
    rows += [[sympy.S(process.get(state, 0)) for state in ill] for process in system.noise if process.keys() & set(ill)]
    matrices = [derivatives(part, ill).applyfunc(lambda entry: substituted(entry, nobody)) for part in rows]
    steep = (matrix.has(sympy.zoo, sympy.nan, sympy.oo) for matrix in matrices)
    if any(steep) or any(substituted(entry, nobody) != 0 for part in rows[1:] for entry in part):
        raise _NoRate("the noise on the infected does not shrink in proportion to them")
    ordered = sorted(system.noise, key=lambda process: not process.keys() & set(ill))
    healthy = infection.healthy.live
    noise = [[substituted(sympy.S(process.get(state, 0)), nobody) for state in healthy] for process in ordered]
    invasion = Invasion(context.snapshot.healthy, x[context.model.uninfected], matrices, noise)
    if len(ill) == 1 and invasion.sits_still:
        exact = matrices[0][0] - sympy.Add(*(matrix[0] ** 2 for matrix in matrices[1:])) / 2
        return Growth(_at_rest(context, exact, r0, x), None, "It is the rate without noise, less half the variance.")
    if not context.has_values:
        raise _NoRate("it has no closed form here, and an estimate needs the params' values")
    if not (invasion.sits_still or invasion.settles):
        raise _NoRate("the noise moves the uninfected, and nothing draws them back")
    rate, error = invasion.estimate()
    if not np.isfinite(rate + error):
        raise _NoRate("the paths without infection do not stay finite")
    how = (
        "It is estimated from paths of the equations, linearised in the infected, while the others follow their own "
        "noise. The error is one standard error plus the change on halving the step."
    )
    return Growth(Quantity(None, rate), error, how)


def _at_rest(context: Context, expr: Expr, r0: Reproduction, x: np.ndarray) -> Quantity:
    counts = dict(zip(context.system.live, x.tolist(), strict=True))
    formulas = {Symbol(name): sympy.Dummy() if q.formula is None else q.formula for name, q in r0.state.items()}
    return context.quantity(substituted(expr, formulas), value_of(expr, {**context.values, **counts}))
