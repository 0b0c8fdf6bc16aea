"""The polynomial whose positive roots are the endemic forces of infection, and its cases by Descartes' rule of signs.

A polynomial has as many positive roots as its coefficients have changes of sign, or fewer by an even number.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise, product

import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.analysis.context import Context
from epidsl.analysis.findings import EndemicPolynomial, Quantity, Reproduction
from epidsl.analysis.notation import checked, values_with
from epidsl.analysis.program import Evaluator, Floats, value_of
from epidsl.analysis.search.newton import same_state
from epidsl.analysis.thresholds.forces import Problem, Reduced, reduced
from epidsl.analysis.thresholds.hosts import populations
from epidsl.diagnostics.collector import listing
from epidsl.symbolic.algebra import exact
from epidsl.symbolic.equations import Flow
from epidsl.symbolic.field import Field
from epidsl.symbolic.shorthand import Shorthand, size_of, term_count
from epidsl.symbolic.steady import exit_rates, fluxes
from epidsl.symbolic.system import System

_MOST_COMPARTMENTS, _MOST_UNKNOWN_SIGNS = 30, 3
_NUMBERS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


@dataclass(frozen=True)
class _Signed:
    """`signs` are those that the `terms` always have, or 0. If there is a `number`, the last term has the last sign
    times that of 1 - number. A positive root gives positive counts if the state `is_positive`."""

    found: Reduced
    terms: list[Expr]
    signs: list[int]
    number: Expr | None
    is_positive: bool


def endemic_polynomial(
    context: Context, r0: Reproduction, states: Sequence[Floats]
) -> tuple[EndemicPolynomial | None, str | None]:
    """The polynomial, or why there is none. It must agree with the endemic `states`, which were found without it."""
    system, equations = context.system, context.system.equations
    causes = {
        "the model has several strains": len(r0.strains) > 1,
        "it is not worked out in discrete time": equations.discrete,
        "the model is too large": len(system.live) > _MOST_COMPARTMENTS,
        "the chance of outlasting a stay depends on the state": any(
            stay.hazard.has(*system.live) for stay in equations.stays
        ),
        "the model is closed, and has no endemic equilibrium": not states
        and context.snapshot.continuum(np.asarray(context.snapshot.disease_free)),
    }
    if cause := next((cause for cause, holds in causes.items() if holds), None):
        return None, cause
    per_head = exit_rates(equations, {}, context.constant_rates)
    problem = _problem(context, per_head)
    if not any(rate.is_Dummy for rate in per_head.values()):
        results, cause = context.budget.attempt(0.15, _with_formulas, problem, r0.symbol, context.values)
        if results and (found := _verified(context, results[0], states, r0.symbol)):
            return found, None
    if context.has_values:
        per_head = {flux: exact(rate) for flux, rate in context.exit_rates(context.snapshot.initial).items()}
        numeric, cause = context.budget.attempt(0.15, _in_numbers, _problem(context, per_head), context.values)
        if numeric and (found := _from_numbers(context, numeric[0], states)):
            return found, None
    return None, cause or "the polynomial that was found does not give just the endemic equilibria at these values"


def _problem(context: Context, per_head: Mapping[Symbol, Expr]) -> Problem:
    system, infection = context.system, context.model.infection
    steady = fluxes(system.equations, per_head)
    rates, incidence = (
        {state: rows[state].xreplace(steady) for state in system.live}
        for rows in (system.equations.rates, infection.incidence)
    )
    groups = [[state for state in group if state in rates] for group in populations(context.model)]
    return Problem(system, infection.compartments, rates, incidence, groups, context.free_state, context.shorthand)


def _in_numbers(problem: Problem, values: Mapping[Symbol, float]) -> Iterator[Reduced]:
    yield reduced(problem, values)


def _with_formulas(problem: Problem, r0: Symbol, values: Mapping[Symbol, float]) -> Iterator[_Signed]:
    found = reduced(problem)
    short, force = found.shorthand, next(iter(found.forces))
    if len(found.factors) != 1:
        return
    terms = found.factors[0]
    if (value_of(terms[0], values_with(short, values, terms[0])) or 0) < 0:
        terms = [short.tidied(-term) for term in terms]
    number = None if found.gain is None else _as_power(found.gain, r0, short, values)
    if number is not None and found.gain is not None:
        terms[-1] = short.tidied(terms[-1] / (1 - found.gain))
    else:
        # The constant term may have the factor 1 - R0 all the same.
        for excess, name in (pair for pair in short.reproduction if pair[1].is_Add):
            if number is None and short.sign(rest := short.tidied(-short(terms[-1]) / excess)):
                number, terms[-1] = name + 1, rest
    terms = min(
        list(map(short, terms)), _without_common_factor(terms, short), key=lambda parts: sum(map(size_of, parts))
    )
    signs = list(map(short.sign, terms))
    if number is not None:
        terms[-1] *= 1 - number
    is_positive = (len(found.forces) == 1 and _is_compartmental(problem.system)) or all(
        count == 0 or _is_positive(count, [force, *found.state], short) for count in found.state.values()
    )
    yield _Signed(found, terms, signs, number, is_positive)


def _without_common_factor(terms: list[Expr], short: Shorthand) -> list[Expr]:
    """A factor may be common to the terms only once the shorthand is written out, as mu is in k1*k2 - a*b and mu."""
    plain = [short.expanded(term, short.sought) for term in terms]
    if sum(map(term_count, plain)) > 300:
        return terms
    field = Field(plain)
    common = field.expanded(reduce(lambda a, b: a.gcd(b), (field.of(term).top for term in plain)))
    common = common if short.sign(common) > 0 else sympy.S.One
    return [short(short.tidied(term / common)) for term in plain]


def _is_compartmental(system: System) -> bool:
    """Whether every flow is a constant inflow or moves one individual. No count is then negative at any force."""
    live = set(system.live)

    def is_plain(flow: Flow) -> bool:
        given = sum(n for state, n in flow.gives.items() if state in live)
        return (
            not flow.bare and given <= 1 == sum(flow.takes.values())
            if flow.takes
            else flow.rate.free_symbols.isdisjoint(live)
        )

    return all(map(is_plain, system.equations.flows))


def _is_positive(count: Expr, unknowns: Sequence[Symbol], short: Shorthand) -> bool:
    """Whether all coefficients, above and below the line, have one sign."""
    parts = (sympy.Poly(part, *unknowns).coeffs() for part in sympy.fraction(sympy.together(count)))
    signs = [set(map(short.sign, part)) for part in parts]
    return signs[0] == signs[1] and signs[0] in ({1}, {-1})


def _as_power(gain: Expr, r0: Symbol, short: Shorthand, values: Mapping[Symbol, float]) -> Expr | None:
    """The gain as a power of R0, if it is one at random values of the parameters; otherwise under a name of its own."""
    generator, pairs = np.random.default_rng(0), []
    for _ in range(3):
        moved = {symbol: (value or 0.1) * generator.uniform(0.7, 0.95) for symbol, value in values.items()}
        moved = values_with(short, moved, gain, r0)
        pairs.append((value_of(gain, moved) or math.nan, moved.get(r0, math.nan)))
    for power in (1, 2, 3):
        if all(math.isclose(mine, theirs**power) for mine, theirs in pairs):
            return r0**power
    known = (symbol for symbol in short.definitions if symbol.name == "R_T")
    same = [
        symbol
        for symbol in known
        if math.isclose(values_with(short, moved, symbol).get(symbol, math.nan), pairs[-1][0])
    ]
    return same[0] if same else short.define("R_c", short(short.tidied(gain))) if short.sign(gain) > 0 else None


def _positive_roots(numbers: Sequence[float]) -> list[float]:
    roots = np.roots(numbers) if np.isfinite(numbers).all() else ()
    return sorted(float(root.real) for root in roots if root.real > 0 and abs(root.imag) <= 1e-7 * abs(root))


def _force_at(context: Context, force: Expr, x: Floats) -> float:
    values = values_with(context.shorthand, context.values, force)
    return float(Evaluator([force], context.system.live).bind(values)(x)[0])


def _verified(context: Context, signed: _Signed, states: Sequence[Floats], r0: Symbol) -> EndemicPolynomial | None:
    """Each real root must give an equilibrium, and the feasible ones must be those that were found."""
    found, live = signed.found, context.system.live
    before, context.shorthand = context.shorthand, found.shorthand
    values = values_with(found.shorthand, context.values, *signed.terms, *found.state.values())
    numbers = [value_of(term, values) for term in signed.terms]
    reached: list[Floats] | None = None if None in numbers else []
    for root in np.roots(np.array(numbers, float)) if reached is not None else ():
        there = {**values, next(iter(found.forces)): float(root.real)}
        for symbol, count in found.state.items():
            there[symbol] = math.nan if (value := value_of(count, there)) is None else value
        x = np.array([there[state] for state in live])
        if (
            reached is not None
            and abs(root.imag) <= 1e-7 * abs(root)
            and np.isfinite(x).all()
            and x[context.model.infected].any()
        ):
            is_feasible = bool((x >= 0).all())
            reached = None if not context.snapshot.balances(x, 1e-6) and is_feasible else reached + [x] * is_feasible
    if reached is not None and context.has_values:
        is_same = len(reached) == len(states) and all(any(same_state(x, y) for y in reached) for x in states)
        reached = reached if is_same else None
    if reached is None:
        context.shorthand = before
        return None
    names = _names(found.shorthand, len(numbers))
    cases = list(_cases(signed, names, r0))
    cases += [_here([number or 0.0 for number in numbers], len(states))] if context.has_values else []
    terms = tuple(checked(context, term, number) for term, number in zip(signed.terms, numbers, strict=True))
    return EndemicPolynomial(found.forces, names, terms, found.state, tuple(cases))


def _from_numbers(context: Context, found: Reduced, states: Sequence[Floats]) -> EndemicPolynomial | None:
    """A resultant has factors that belong to no equilibrium, so those are kept that vanish at one."""
    (symbol, force), *_ = found.forces.items()
    context.shorthand = found.shorthand
    wanted, polynomial, covered = [_force_at(context, force, x) for x in states], sympy.Poly(1, symbol), set[float]()
    for terms in found.factors:
        roots = _positive_roots([float(term / terms[0]) for term in terms])
        own = {size for size in wanted if any(math.isclose(size, root, rel_tol=1e-6) for root in roots)}
        if own or (not wanted and len(found.factors) == 1):
            polynomial, covered = polynomial * sympy.Poly(terms, symbol), covered | own
    if polynomial.degree() < 1 or len(covered) < len(wanted):
        return None
    numbers = [float(term) for term in polynomial.monic().all_coeffs()]
    if not all(
        math.isfinite(number) and (number != 0 or term == 0)
        for number, term in zip(numbers, polynomial.all_coeffs(), strict=True)
    ):
        return None
    names, values = _names(context.shorthand, len(numbers)), tuple(Quantity(None, number) for number in numbers)
    return EndemicPolynomial({symbol: force}, names, values, {}, (_here(numbers, len(states)),))


def _names(short: Shorthand, count: int) -> tuple[Symbol, ...]:
    for letter in ("c", "q", "p", "B", "coefficient"):
        names = tuple(short.fresh(f"{letter}_{power}") for power in reversed(range(count)))
        if not any(name.name.endswith("_x") for name in names):
            break
    return names


def _changes(signs: Sequence[float]) -> int:
    return sum(first * second < 0 for first, second in pairwise(filter(None, signs)))


def _word(count: int) -> str:
    return _NUMBERS[count] if count < len(_NUMBERS) else str(count)


def _outcome(changes: int, is_positive: bool) -> str:
    one, several = ("endemic equilibrium", "endemic equilibria") if is_positive else ("positive root", "positive roots")
    if changes < 2:
        return f"there is {'exactly one' if changes else 'no'} {one}"
    counts = [_word(count) if count else "either no" for count in range(changes % 2, changes + 1, 2)]
    return f"there are {listing(counts, most=99, joint='or')} {several}"


def _cases(signed: _Signed, names: Sequence[Symbol], r0: Symbol) -> Iterator[str]:
    signs = [sign if term != 0 else None for sign, term in zip(signed.signs, signed.terms, strict=True)]
    unknown = [k for k, sign in enumerate(signs) if sign == 0]
    by_r0 = signed.number is not None and len(signs) - 1 not in unknown
    name = None if signed.number is None else signed.number.as_base_exp()[0]
    # The type-reproduction number is on the same side of 1 as R0.
    name = r0 if str(name) == "R_T" else name
    for side, relation in ((-1, ">"), (1, "<")) if by_r0 else ((1, ""),):
        lead, base = [f"{name} {relation} 1"] * by_r0, [*signs[:-1], (signs[-1] or 0) * side]
        if len(unknown) > _MOST_UNKNOWN_SIGNS:
            if by_r0 and base[0]:
                parity = "odd" if base[0] != base[-1] else "even"
                yield f"If {lead[0]}, the number of positive roots is {parity}."
            continue
        outcomes = {}
        for choice in product((1, -1), repeat=len(unknown)):
            chosen = dict(zip(unknown, choice, strict=True))
            outcomes[choice] = _changes([chosen.get(k, sign or 0) for k, sign in enumerate(base)])
        for choice, changes in outcomes.items() if len(set(outcomes.values())) > 1 else [((), min(outcomes.values()))]:
            tests = [
                *lead,
                *(f"{names[k]} {'>' if sign > 0 else '<'} 0" for k, sign in zip(unknown, choice, strict=False)),
            ]
            sentence = f"If {listing(tests)}, " if tests else "For all values of the parameters, "
            split = "; two exactly when the discriminant is positive" * (changes == 2 == len(signs) - 1)
            yield f"{sentence}{_outcome(changes, signed.is_positive)}{split}."


def _here(numbers: Sequence[float], equilibria: int) -> str:
    changes, roots = _changes(np.sign(numbers).tolist()), len(_positive_roots(numbers))
    text = f"At these values the coefficients have {_word(changes)} change{'s' * (changes != 1)} of sign, and there"
    found = (
        f"are {_word(equilibria)} endemic equilibria"
        if equilibria > 1
        else f"is {_word(equilibria)} endemic equilibrium"
    )
    return f"{text} {found}." + " The other positive roots give negative counts." * (roots > equilibria)
