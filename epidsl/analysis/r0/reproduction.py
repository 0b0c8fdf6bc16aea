"""R0 as the spectral radius of F V^-1, with its strains, routes and sensitivities, as numbers and formulas."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import sympy
from sympy import Expr, ImmutableMatrix, Symbol

from epidsl.analysis.context import Context, is_written
from epidsl.analysis.findings import Matrices, Quantity, Reproduction, Route, Sensitivity, Strain
from epidsl.analysis.next_generation.matrices import Generations, NextGeneration
from epidsl.analysis.notation import checked, name_counts, values_with
from epidsl.analysis.numeric import NumericSystem, Snapshot
from epidsl.analysis.program import Floats, value_of
from epidsl.analysis.r0 import formulas as r0_formulas
from epidsl.analysis.r0.formulas import Linearisation, StrainFormula
from epidsl.analysis.r0.guards import detour_fault, guard_fault, threshold_fault
from epidsl.analysis.r0.sensitivity import ParameterResponse
from epidsl.analysis.r0.transmission import r0_symbol, strain_symbols
from epidsl.diagnostics.collector import listing
from epidsl.symbolic.shorthand import size_of

_LARGEST_MATRIX_OF_FORMULAS = 14
_LARGEST_MATRIX_SHOWN = 40
_MOST_STRAINS_WITH_FORMULAS = 16
_LONGEST_DIFFERENTIATED = 100
# Limits the params that are varied, by the operations that each evaluation takes.
_SENSITIVITY_WORK = 12_000


@dataclass(frozen=True)
class Reproductions:
    """`formulas` are those of the strains of `r0`, by their symbols."""

    r0: Reproduction | None
    why_no_r0: str | None
    r_initial: Reproduction | None
    formulas: Mapping[Symbol, StrainFormula] = field(default_factory=dict)


def reproductions(context: Context) -> Reproductions:
    model, snapshot = context.model, context.snapshot
    if not model.infected:
        return Reproductions(None, "The model has no infection.", None)
    if fault := _fault(context):
        return Reproductions(None, f"There is no R0: {fault}.", None)
    why = _why_no_r0(context)
    r0 = None
    formulas: dict[Symbol, StrainFormula] = {}
    if why is None and (x := snapshot.disease_free) is not None:
        model.anchor = x[model.uninfected]
        r0, formulas = _reproduction(context, False, x, _healthy_state(context, x), snapshot.generations(x))
        r0 = replace(r0, sensitivities=_sensitivities(context, None, r0, formulas))
        if r0.symbol.name != model.r0_name:
            context.notes.append(
                f"The basic reproduction number is written {r0.symbol}, as the model has an R0 itself."
            )
    initial = model.initial_generation
    start, counts, cleared = snapshot.initial, dict(context.system.initial), False
    generations = initial.at(snapshot, context.values, start)
    if generations.fault:
        # Flows between two of the infected, as with reinfection, are no part of the growth of a few cases.
        start, counts = _cleared(model, start), counts | dict.fromkeys(model.infection.compartments, sympy.S.Zero)
        generations, cleared = initial.at(snapshot, context.values, start), True
    if generations.fault:
        context.notes.append(f"There is no reproduction number at the initial state: {generations.fault}.")
        return Reproductions(r0, why, None, formulas)
    if cleared:
        context.notes.append("At the initial state, what the infected do to one another is left out.")
    r_initial, own = _reproduction(context, True, start, counts, generations)
    if r0 is None:
        r_initial = replace(r_initial, sensitivities=_sensitivities(context, initial, r_initial, own, cleared))
    return Reproductions(r0, why, r_initial, formulas)


def _healthy_state(context: Context, x: Floats) -> dict[Symbol, Expr | None]:
    """The formulas of the counts at which R0 is taken, as far as there are any."""
    branches, live = context.healthy_branches or [], context.system.live
    if branch := context.branch_of(x, branches):
        return branch.formulas
    state: dict[Symbol, Expr | None] = dict.fromkeys(live)
    if len(branches) == 1 and branches[0].free:
        # On a continuum, those who start in passing, as in hospital, change some counts and leave the others.
        for (name, formula), size in zip(branches[0].formulas.items(), x, strict=True):
            if formula is not None and math.isclose(value_of(formula, context.values) or 0, size, rel_tol=1e-12):
                state[name] = formula
    return state | dict.fromkeys(context.model.infection.compartments, sympy.S.Zero)


def _cleared(model: NumericSystem, x: Floats) -> Floats:
    return np.where(np.isin(np.arange(len(x)), model.infected), 0.0, x)


def _fault(context: Context) -> str | None:
    """Why there is no R0, if so. Without the parameters' values, only faults that hold at any values count."""
    snapshot = context.snapshot
    if context.has_values or snapshot.disease_free is None or snapshot.radius is None:
        return guard_fault(snapshot)
    return detour_fault(snapshot) or threshold_fault(snapshot, snapshot.disease_free, 1.0)


def _why_no_r0(context: Context) -> str | None:
    snapshot = context.snapshot
    if snapshot.disease_free is None:
        return "R0 is taken at a disease-free equilibrium, and none was found."
    if snapshot.is_empty(snapshot.disease_free):
        return "R0 is taken at a disease-free equilibrium, and in every one nobody is left to infect."
    fault = snapshot.generations(snapshot.disease_free).fault
    return None if fault is None else f"There is no R0: {fault}."


def _reproduction(
    context: Context, initially: bool, x: Floats, state: Mapping[Symbol, Expr | None], generations: Generations
) -> tuple[Reproduction, dict[Symbol, StrainFormula]]:
    model, system = context.model, context.system
    infected, what = model.infection.compartments, "the reproduction number at the initial state" if initially else "R0"
    # A count without a formula matters only if it is still there in the end.
    counts = {live: sympy.Dummy() if state[live] is None else state[live] for live in system.live}
    rows = (model.initial_generation if initially else model.generation).formulas
    problem = Linearisation(system, infected, rows, counts, context.constant_rates)
    if not initially:
        name_counts(context, state)
    short = replace(problem, state=counts if initially else counts | context.free_state, shorthand=context.shorthand)
    strains, formulas = [], {}
    for symbol, positions in zip(strain_symbols(model), model.strains, strict=True):
        part, formula = generations.part(positions), _formula(context, problem, positions, what)
        number = context.quantity(formula and formula.number, part.radius)
        if formula and number.formula is not None:
            formulas[symbol] = formula
        elif formula:
            context.budget.leave_out(f"A formula for {what}", "a stay or a count in it has no closed form")
        routes = _routes(context, [infected[k] for k in positions], part, formulas.get(symbol))
        if symbol in formulas and not initially:
            routes = _in_shorthand(context, symbol, formulas[symbol], short.part(positions), part.radius, routes)
        strains.append(Strain(symbol, tuple(infected[k].name for k in positions), number, routes))
    numbers = [strain.number.formula for strain in strains]
    largest = None if None in numbers else sympy.Max(*dict.fromkeys(numbers), evaluate=False)
    where = {live.name: context.quantity(state[live], size) for live, size in zip(system.live, x, strict=True)}
    matrices = None if initially and context.free_state else _matrices(context, short, generations)
    whole = context.quantity(largest, generations.radius)
    return Reproduction(r0_symbol(model), whole, where, tuple(strains), matrices), formulas


def _formula(context: Context, problem: Linearisation, positions: Sequence[int], what: str) -> StrainFormula | None:
    model, title = context.model, f"A formula for {what}"
    rank = model.typical.part(positions).rank if np.isfinite(model.typical.gains).all() else 1
    if rank > 4 or len(positions) > (60 if rank == 1 else 12) or len(model.strains) > _MOST_STRAINS_WITH_FORMULAS:
        cause = f"it is the largest eigenvalue of a matrix of rank {rank}" if rank > 4 else "the model is too large"
        context.budget.leave_out(title, cause)
        return None
    return next(iter(context.budget.run(title, 0.2, r0_formulas.strain_formula, problem.part(positions))), None)


def _in_shorthand(
    context: Context,
    symbol: Symbol,
    plain: StrainFormula,
    problem: Linearisation,
    value: float,
    routes: tuple[Route, ...],
) -> tuple[Route, ...]:
    """Defines the strain's symbol in the shorthand, as a sum over its routes if there are several, and names those."""
    for formula in context.budget.run(None, 0.1, r0_formulas.strain_formula, problem):
        if checked(context, formula.number, value).formula is None:
            break
        terms, number = {state.name: term for state, term in formula.routes}, formula.number
        if len(terms) > 1 and terms.keys() == {route.through for route in routes}:
            define = partial(context.shorthand.define, positive=True)
            routes = tuple(replace(way, symbol=define(f"{symbol}_{way.through}", terms[way.through])) for way in routes)
            number = sympy.Add(*(route.symbol for route in routes))
        context.shorthand.define(symbol, number, positive=True)
        for written in (formula, plain) if formula.quadratic is None else ():
            context.shorthand.note_r0(symbol**written.degree, written.power)
    return routes


def _routes(
    context: Context, own: Sequence[Symbol], part: Generations, formula: StrainFormula | None
) -> tuple[Route, ...]:
    if part.rank != 1 or (formula and not formula.routes):
        return ()
    terms = dict(formula.routes) if formula else {}
    shares = {state: share for state, share in zip(own, part.routes, strict=True) if share or state in terms}
    return tuple(Route(state.name, context.quantity(terms.get(state), share)) for state, share in shares.items())


def _matrices(context: Context, problem: Linearisation, generations: Generations) -> Matrices | None:
    numbers, size = (generations.gains, generations.losses, generations.matrix), len(problem.infected)
    if size <= _LARGEST_MATRIX_OF_FORMULAS:
        for found in context.budget.run(
            "Formulas for the next-generation matrices", 0.15, r0_formulas.matrices, problem
        ):
            parts = (found.new_infections, found.transitions, found.next_generation)
            values = values_with(context.shorthand, context.values, *parts)
            if all(map(is_written, parts)) and all(map(context.agrees, parts, numbers, [values] * 3)):
                return found
    if size > _LARGEST_MATRIX_SHOWN or not context.has_values:
        context.budget.leave_out("The next-generation matrices", "they are large, or have no closed form")
        return None
    return Matrices(*(ImmutableMatrix([[entry or 0 for entry in row] for row in part.tolist()]) for part in numbers))


def _sensitivities(
    context: Context,
    initial: NextGeneration | None,
    found: Reproduction,
    formulas: Mapping[Symbol, StrainFormula],
    cleared: bool = False,
) -> tuple[Sensitivity, ...]:
    """The elasticities and thresholds of R0, or of the number at the `initial` state."""
    model, system, whole = context.model, context.system, found.number.formula

    def number(symbol: Symbol, value: float) -> float | None:
        snapshot = Snapshot(model, {**context.values, symbol: value})
        if initial is None:
            return snapshot.radius
        generations = initial.at(
            snapshot, snapshot.values, _cleared(model, snapshot.initial) if cleared else snapshot.initial
        )
        return None if generations.fault else generations.radius

    params = [param for param in system.parameters if whole is None or whole.has(param)]
    params.sort(key=lambda param: "[" in param.name)
    most = max(3, min(60, _SENSITIVITY_WORK // (model.dynamics.flows.size + len(system.live) ** 2 // 40)))
    if len(params) > most:
        names = listing(dict.fromkeys(param.name.partition("[")[0] for param in params[most:]))
        context.budget.leave_out(
            f"Elasticities and thresholds for {len(params) - most} params ({names})", "there are too many"
        )
        params = params[:most]
    exact = {}
    # The formulas for a long number's elasticities are too long to be of use.
    is_short = (
        whole is not None and whole != 0 and (size_of(whole) <= _LONGEST_DIFFERENTIATED or not context.has_values)
    )
    if is_short and len(found.strains) == 1 and not formulas[found.strains[0].symbol].nested:
        work = (r0_formulas.sensitivity_formulas, system, formulas[found.strains[0].symbol], params)
        exact = {row[0]: row[1:] for row in context.budget.run("Formulas for elasticities and thresholds", 0.12, *work)}
    if not context.has_values:
        if system.changing or any(formula.quadratic and not formula.opposite for formula in formulas.values()):
            exact = {param: (expr, None) for param, (expr, _) in exact.items()}
        return tuple(Sensitivity(key.name, *(context.quantity(part, None) for part in exact[key])) for key in exact)
    level, rows = found.number.value or 0.0, []
    for param in params:
        response = ParameterResponse(number, level, system.parameters[param], context.values)
        expr, critical = exact.get(param, (None, None))
        elasticity = response.elasticity()
        expr = None if elasticity is None else expr
        if elasticity == 0 and context.values[param] and whole is None and len(found.strains) == 1:
            continue
        if system.changing:
            threshold = Quantity(None, None)
        elif critical is None or not is_written(critical):
            threshold = Quantity(None, response.threshold(elasticity or 0.0))
        else:
            value = value_of(critical, context.values)
            allowed = value is not None and response.low <= value <= response.high
            # At 1 a quadratic may have its smaller root, and a formula may have left the case that it is for.
            reached = allowed and whole is not None and value_of(whole, {**context.values, param: value or 0.0})
            threshold = Quantity(critical, value) if abs((reached or 0) - 1) < 1e-6 else Quantity(None, None)
        checked = context.quantity(expr, elasticity)
        if checked.formula is not None:
            checked = replace(checked, value=value_of(checked.formula, context.values))
        rows.append(Sensitivity(param.name, checked, threshold))
    return tuple(rows)
