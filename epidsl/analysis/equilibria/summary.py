"""All that a report says about one equilibrium."""

from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, ImmutableMatrix, Symbol

from epidsl.analysis.context import MOST_FOR_ALGEBRA, Context, is_written
from epidsl.analysis.equilibria import routh_hurwitz
from epidsl.analysis.equilibria.delays import characteristic_factors
from epidsl.analysis.equilibria.listing import Candidate
from epidsl.analysis.findings import EIGENVALUE, Equilibrium, Factor, Kind, Quantity, RootOf
from epidsl.analysis.program import Evaluator, Floats, jacobian_of, value_of
from epidsl.analysis.r0.reproduction import Reproductions
from epidsl.analysis.search.newton import same_state
from epidsl.analysis.spectrum.eigenvalues import blocks_of, multiplier
from epidsl.diagnostics.collector import listing
from epidsl.symbolic.equations import divisors_in
from epidsl.symbolic.steady import Branch

_ARTICLES = {"disease-free": "a disease-free equilibrium", "endemic": "an endemic equilibrium"}
UNDEFINED = "A rate is 0/0 here. The Jacobian is that for each compartment alone; a mixed group may act otherwise."
_LARGEST_MATRIX_SHOWN = 40
_LARGEST_POLYNOMIAL_SHOWN = 10


def describe(context: Context, candidate: Candidate, numbers: Reproductions, share: float) -> Equilibrium:
    """Describes the equilibrium. Its algebra may take this `share` of the remaining time."""
    x, branch = candidate.x, candidate.branch
    kind = _kind(context, candidate)
    state, notes = _state(context, candidate, kind)
    continuum = _continuum(context, candidate, kind)
    if continuum:
        where = "the initial state with its infected among the susceptible" if kind == "disease-free" else "one point"
        notes.append(
            f"It is one of a continuum of equilibria, of dimension {continuum}, taken from {where}. "
            "The verdict is about the directions across that."
        )
    coordinates = tuple(state.name for state in context.system.coordinates)
    found = Equilibrium(kind, state, None, None, coordinates=coordinates, continuum=continuum, notes=tuple(notes))
    if x is not None and (slide := context.snapshot.on_switch(x)):
        said = (*found.notes, *slide.notes)
        return replace(found, feasible=True, verdict=slide.verdict, eigenvalues=slide.roots, notes=said)
    if branch and branch.unknown is not None and is_written(branch.polynomial):
        counts = {state.name: count for state, count in branch.state.items()}
        found = replace(found, root_of=RootOf(branch.unknown, branch.polynomial, counts))
    if x is not None:
        found = _with_numbers(context, found, x)
    if context.system.delayed:
        return _with_lags(context, found, share)
    if branch is None and x is not None and (context.system.equations.exits or context.model.lookback):
        return _with_general_equation(context, found, x, share)
    return found if branch is None else _with_formulas(context, found, candidate, branch, numbers, share)


def _with_lags(context: Context, found: Equilibrium, share: float) -> Equilibrium:
    """The characteristic function is in terms of the counts, but for those that have a formula or are 0."""
    system, what = context.system, "The characteristic function"
    if system.equations.exits:
        context.budget.leave_out(what, "the model has both lags and timed arrows")
        return found
    counts = {name: found.state[name.name] for name in system.live}
    state = {name: sympy.S.Zero if count.value == 0 else name for name, count in counts.items()}
    state |= {name: count.formula for name, count in counts.items() if count.formula is not None}
    results = context.budget.run(what, share, characteristic_factors, system, state)
    return replace(found, factors=results[0]) if results else found


def _kind(context: Context, candidate: Candidate) -> Kind:
    if candidate.x is not None:
        return context.snapshot.kind(candidate.x)
    assert candidate.branch is not None
    counts = [candidate.branch.state[state] for state in context.model.infection.compartments]
    return "other" if not counts else "endemic" if any(count != 0 for count in counts) else "disease-free"


def _continuum(context: Context, candidate: Candidate, kind: Kind) -> int:
    if candidate.x is not None:
        return context.snapshot.continuum(candidate.x)
    assert candidate.branch is not None
    states = context.states_of(candidate.branch) if kind == "disease-free" else []
    return context.snapshot.continuum(states[0]) if states else candidate.branch.free


def _state(context: Context, candidate: Candidate, kind: Kind) -> tuple[dict[str, Quantity], list[str]]:
    system, x, branch = context.system, candidate.x, candidate.branch
    formulas = branch.formulas if branch else dict.fromkeys(system.live)
    numbers = dict(zip(system.live, [None] * len(system.live) if x is None else x.tolist(), strict=True))
    state = {name: context.quantity(formulas[name], numbers[name]) for name in system.live}
    growing, idle = [], []
    for sink in system.sinks:
        count = _sink_count(context, sink, kind)
        if _grows(context, sink, candidate):
            growing.append(sink.name)
            continue
        if count is None:
            count = system.initial[sink]
            idle.append(sink.name)
        read = {name: formulas[name] for name in count.free_symbols & formulas.keys()}
        value = None if x is None else value_of(count, {**context.values, **numbers})
        state[sink] = context.quantity(None if None in read.values() else count.xreplace(read), value)
    notes = [f"Pure sinks that go on growing are left out of the state: {listing(growing)}."] if growing else []
    notes += [f"Pure sinks may hold any count, and are shown at their initial ones: {listing(idle)}."] if idle else []
    return {name.name: state[name] for name in system.equations.compartments if name in state}, notes


def _sink_count(context: Context, sink: Symbol, kind: Kind) -> Expr | None:
    """A sink's count in terms of the other compartments, where a conserved total gives it."""
    system, healthy = context.system, context.model.infection.healthy
    for part in (healthy, system) if kind == "disease-free" else (system,):
        for total in part.totals:
            if set(total).intersection(system.sinks) == {sink}:
                others = sum(n * state for state, n in total.items() if state != sink)
                return (part.amount(total) - others) / total[sink]
    return None


def _grows(context: Context, sink: Symbol, candidate: Candidate) -> bool:
    states = context.states_of(candidate.branch) if candidate.branch and candidate.x is None else [candidate.x]
    feeding = [sink in flow.gives for flow in context.system.equations.flows]
    return any(context.snapshot.flows(context.snapshot.extended(x))[feeding].any() for x in states if x is not None)


def _with_numbers(context: Context, found: Equilibrium, x: Floats) -> Equilibrium:
    snapshot = context.snapshot
    roots, discrete = snapshot.roots(x, found.continuum), context.system.equations.discrete
    notes = [*found.notes, *roots.notes]
    if not roots.roots and not roots.notes:
        notes.append("There are no eigenvalues: no disturbance that is left feeds back on itself.")
    if _has_empty_divisor(context, x):
        notes.append(UNDEFINED)
    values = tuple(map(multiplier, roots.roots)) if discrete else roots.roots
    found = replace(found, feasible=snapshot.feasible(x), verdict=roots.verdict, eigenvalues=values, notes=tuple(notes))
    has_memory = snapshot.laws or context.model.lookback or context.system.delayed
    if has_memory or len(found.coordinates) > _LARGEST_MATRIX_SHOWN or not roots.roots:
        return found
    matrix = _jacobian(context, x)
    blocks = [block for block in blocks_of(matrix != 0) if len(block) <= _LARGEST_POLYNOMIAL_SHOWN]
    names = np.array(found.coordinates, object)
    factors = tuple(_numeric_factor(list(names[block]), matrix[np.ix_(block, block)], discrete) for block in blocks)
    shown = ImmutableMatrix([[entry or 0 for entry in row] for row in matrix.tolist()])
    return replace(found, jacobian=shown, factors=factors if sum(map(len, blocks)) == len(matrix) else ())


def _has_empty_divisor(context: Context, x: Floats) -> bool:
    live = context.system.live
    divisors = {base for flow in context.system.equations.flows for base in divisors_in(flow.rate) if base.has(*live)}
    return not Evaluator(divisors, live).bind(context.values)(x).all()


def _jacobian(context: Context, x: Floats) -> Floats:
    matrix = context.model.dynamics.reduced(jacobian_of(context.snapshot.drift, x))
    return matrix + np.eye(len(matrix)) * context.system.equations.discrete


def _numeric_factor(names: list[str], block: Floats, discrete: bool) -> Factor:
    terms = np.real(np.poly(block)).tolist()
    lower = (term * EIGENVALUE**power for power, term in enumerate(reversed(terms[1:])) if term)
    if discrete:
        # Multipliers crowd near 1, where the determinants cancel beyond the digits of a float.
        exact = sympy.Matrix(block).applyfunc(sympy.Rational).to_DM().charpoly()
        tests = routh_hurwitz.schur_cohn_matrices([sympy.Rational(term) for term in exact], sympy.S.Zero)
        minors = [float(sympy.Rational(sympy.Matrix(test).to_DM().det())) for test in tests]
    else:
        minors = [np.linalg.det(routh_hurwitz.hurwitz_matrix(terms, order, 0.0)) for order in range(1, len(terms))]
    polynomial = sympy.Add(EIGENVALUE ** len(block), *lower)
    return Factor(tuple(names), polynomial, tuple(map(sympy.Float, minors)), tuple(map(float, minors)))


def _with_values(context: Context, factor: Factor, x: Floats | None) -> Factor:
    if x is None:
        return factor
    known = {**context.values, **dict(zip(context.system.live, x.tolist(), strict=True))}
    values = [value for minor in factor.hurwitz if (value := value_of(minor, known)) is not None]
    return replace(factor, values=tuple(values)) if len(values) == len(factor.hurwitz) else factor


def _with_general_equation(context: Context, found: Equilibrium, x: Floats, share: float) -> Equilibrium:
    """The characteristic equation in terms of the counts themselves."""
    system = context.system
    state = {name: name if count else sympy.S.Zero for name, count in zip(system.live, x, strict=True)}
    task = routh_hurwitz.Local(system, Branch(state, system.equations), found.continuum, {}, {}, context.exit_rates(x))
    stages, cause = context.budget.attempt(share, routh_hurwitz.findings, task)
    if not stages:
        context.budget.leave_out(f"The characteristic equation at {_article(found.kind)}", cause or "")
        return found
    note = "In the characteristic equation, a compartment's name stands for its count here."
    return replace(found, factors=stages[0].factors, notes=(*found.notes, note))


def _article(kind: Kind) -> str:
    return _ARTICLES.get(kind, "an equilibrium")


def _with_formulas(
    context: Context, found: Equilibrium, candidate: Candidate, branch: Branch, numbers: Reproductions, share: float
) -> Equilibrium:
    system, x, where = context.system, candidate.x, _article(found.kind)
    if len(system.live) > MOST_FOR_ALGEBRA // 2:
        context.budget.leave_out(f"Formulas for the stability of {where}", "the model is too large")
        return found
    governed = _governed(context, branch, numbers)
    task = routh_hurwitz.Local(system, branch, found.continuum, numbers.formulas, governed, context.constant_rates)
    stages, cause = context.budget.attempt(share, routh_hurwitz.findings, task)
    last = stages[-1] if stages else routh_hurwitz.LocalFormulas()
    if cause:
        what = "The conditions" if last.factors else "The conditions, and the characteristic equation as a formula,"
        context.budget.leave_out(f"{what} for {where}", cause)
    if x is not None and last.jacobian is not None:
        counts = dict(zip(system.live, x.tolist(), strict=True))
        if not context.agrees(last.jacobian, _jacobian(context, x), counts):
            context.budget.leave_out(f"Formulas for the stability of {where}", "a rate has a kink there")
            return found
    jacobian = found.jacobian if last.jacobian is None else last.jacobian
    factors = [_with_values(context, factor, x) for factor in last.factors]
    found = replace(found, jacobian=jacobian, factors=tuple(factors) or found.factors)
    if last.criteria is None:
        return found
    written = {symbol: strain.number for symbol, strain in numbers.formulas.items()}
    conditions = tuple(condition.xreplace(written) for condition in last.closed)
    if not all(map(is_written, conditions)):
        context.budget.leave_out(f"The conditions for {where}", "a stay has no closed form")
        return found
    holds = all(value_of(condition, context.values) for condition in conditions)
    if x is not None and found.verdict != "marginal" and holds != (found.feasible and found.verdict == "stable"):
        cause = "these values are a special case that they do not cover"
        context.budget.leave_out(f"The conditions for {where}", cause)
        return found
    return replace(found, conditions=conditions, criteria=last.criteria)


def _governed(context: Context, branch: Branch, numbers: Reproductions) -> dict[Symbol, tuple[Symbol, ...]]:
    """The strains' compartments, if this is the equilibrium at which R0 is taken."""
    reference = context.snapshot.disease_free
    if numbers.r0 is None or reference is None or context.model.infection.imports:
        return {}
    if any(branch.state[state] != 0 for state in context.model.infection.compartments):
        return {}
    if not any(same_state(x, reference) for x in context.states_of(branch, reference)):
        return {}
    strains = [strain for strain in numbers.r0.strains if strain.symbol in numbers.formulas]
    return {strain.symbol: tuple(map(Symbol, strain.compartments)) for strain in strains}
