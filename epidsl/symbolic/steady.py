"""The equilibria of a system as formulas: each smooth piece of its rates is set to 0 and solved by elimination."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import flint
import sympy
from sympy import Expr, Symbol
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean

from epidsl.ir.operations import SYMPY
from epidsl.symbolic.algebra import exact
from epidsl.symbolic.elimination import Elimination, Solution
from epidsl.symbolic.equations import Equations, Stay, divisors_in, in_pieces, substituted
from epidsl.symbolic.field import Field, Ratio, TooHard, atoms_of, coefficients, indices_in
from epidsl.symbolic.laws import stay_mean, stay_transform
from epidsl.symbolic.signs import Signs, limit_parts
from epidsl.symbolic.system import System, unchanged
from epidsl.symbolic.tidy import Tidy

_MOST_PIECES = 64
_DIGITS = 60


@dataclass(frozen=True)
class Branch:
    """Equilibria of the piece of the rates that has these `equations`, which holds where the `guards` do.

    Where there is an `unknown`, the `state` is in terms of it, and it is a root of the polynomial with the
    `coefficients`, highest power first; `root` picks one of a quadratic's. The `free` compartments may have any count,
    and are given their initial one.
    """

    state: Mapping[Symbol, Expr]
    equations: Equations
    guards: tuple[Boolean, ...] = ()
    free: int = 0
    unknown: Symbol | None = None
    coefficients: tuple[Expr, ...] = ()
    root: int = 0
    discriminant: Expr | None = None

    @property
    def polynomial(self) -> Expr:
        return polynomial_in(self.unknown, self.coefficients)

    def within(self, system: System, others: Mapping[Symbol, Expr]) -> "Branch":
        """The same branch in a larger system, whose other compartments have these counts."""
        state = {name: others[name] if name in others else self.state[name] for name in system.live}
        return replace(self, state=state, equations=system.equations)

    def closed(self, expr: Expr, anywhere: bool = False) -> Expr:
        """Puts the quadratic's root for the unknown. With `anywhere`, the result is real even where the root is not."""
        if not self.root:
            return expr
        radicand = sympy.Abs(self.discriminant, evaluate=False) if anywhere else self.discriminant
        value = (self.root * sympy.sqrt(radicand) - self.coefficients[1]) / (2 * self.coefficients[0])
        return expr.xreplace({self.unknown: value})

    @property
    def formulas(self) -> dict[Symbol, Expr | None]:
        closed = {name: self.closed(count) for name, count in self.state.items()}
        return {name: None if self.unknown and count.has(self.unknown) else count for name, count in closed.items()}


def polynomial_in(unknown: Expr, terms: Sequence[Expr]) -> Expr:
    """The polynomial with these coefficients, highest power first."""
    return sympy.Add(*(term * unknown**power for power, term in enumerate(reversed(terms))))


def exit_rates(equations: Equations, state: Mapping[Symbol, Expr], known: Mapping[Symbol, float]) -> dict[Symbol, Expr]:
    """Each timed arrow's steady rate per head: a formula, or else a `known` number, or else its own symbol."""
    rates = {}
    for stay in equations.stays:
        formula = _exit_rate(stay, substituted(stay.hazard, state), equations)
        for flux in (way.flux for way in stay.exits):
            rates[flux] = formula if formula is not None else exact(known[flux]) if flux in known else flux
    return rates


def whole_steps(stay: Stay, equations: Equations) -> Expr | None:
    """The length of a fixed stay in discrete time."""
    duration = stay.exits[0].duration
    if len(stay.exits) > 1 or duration.free_symbols & equations.draws.keys():
        return None
    return max(sympy.S.One, sympy.ceiling(duration)) if duration.is_number else sympy.ceiling(duration)


def _exit_rate(stay: Stay, hazard: Expr, equations: Equations) -> Expr | None:
    if equations.discrete:
        steps = whole_steps(stay, equations)
        if steps is None or hazard == 0:
            return steps and 1 / steps
        return hazard * SYMPY.power(1 - hazard, steps - 1) / (1 - SYMPY.power(1 - hazard, steps))
    if len(stay.exits) > 1:
        return None
    if hazard == 0:
        mean = stay_mean(stay.exits[0].duration, equations.draws)
        return None if mean is None else 1 / mean
    spared = stay_transform(stay.exits[0].duration, equations.draws, hazard)
    return None if spared is None else hazard * spared / (1 - spared)


def fluxes(equations: Equations, rates: Mapping[Symbol, Expr]) -> dict[Symbol, Expr]:
    return {way.flux: stay.compartment * rates[way.flux] for stay in equations.stays for way in stay.exits}


def pieces_of(equations: Equations) -> list[tuple[Equations, tuple[Boolean, ...]]]:
    """The equations for each way that the comparisons of counts can come out."""
    states = set(equations.compartments)

    def cased(rate: Expr) -> Expr:
        kinks = rate.atoms(sympy.Min, sympy.Max, sympy.Abs)
        return rate.xreplace({kink: in_pieces(kink) for kink in kinks if kink.free_symbols & states})

    done = []
    pending: list[tuple[list[Expr], tuple[Boolean, ...]]] = [([cased(flow.rate) for flow in equations.flows], ())]
    while pending:
        rates, guards = pending.pop()
        tests = [test for rate in rates for test in rate.atoms(Relational) if test.free_symbols & states]
        if not tests:
            flows = tuple(replace(flow, rate=rate) for flow, rate in zip(equations.flows, rates, strict=True))
            done.append((replace(equations, flows=flows), guards))
            continue
        first = min(tests, key=lambda test: (test.has(sympy.Piecewise), sympy.default_sort_key(test)))
        for truth, guard in ((sympy.true, first), (sympy.false, first.negated)):
            pending.append(([rate.xreplace({first: truth}) for rate in rates], (*guards, guard)))
        if len(done) + len(pending) > _MOST_PIECES:
            raise TooHard("the rates have too many pieces")
    return done


class _Piece:
    """One piece of a system's rates, solved."""

    def __init__(
        self,
        system: System,
        piece: Equations,
        rates: Mapping[Symbol, Expr],
        last: Sequence[Symbol],
        also: Sequence[Expr],
    ) -> None:
        self.system, self.equations, live = system, piece, system.live
        states, steady = set(live), fluxes(piece, rates)
        drifts = [piece.rates[state].xreplace(steady) for state in live]
        # A compartment that alone feeds one that nobody leaves must be empty. That solves most closed models.
        feeders = (drift.as_independent(*live, as_Add=False)[1] for drift in drifts)
        empty = {feeder: sympy.S.Zero for feeder in feeders if feeder in states}
        drifts = [substituted(drift, empty) for drift in drifts]
        divisors = [[base for base in divisors_in(drift) if base.has(*live)] for drift in drifts]
        if max(map(len, divisors), default=0) > 6:
            raise TooHard("the rates divide by too many different sums")
        for atom in (atom for drift in drifts for atom in atoms_of(drift)):
            if atom not in states and atom.free_symbols & states:
                raise TooHard("the equations are not rational in the compartments")
        totals = [sum(n * state for state, n in total.items()) - system.amount(total) for total in system.live_totals]
        extras = [*live, *system.initial.values(), *limit_parts(system.parameters), *also]
        self.field = field = Field([*drifts, *totals, *extras])
        self.signs = Signs(field, system.parameters)
        equations = [field.of(expr).top for expr in (*self._linear_sums(drifts), *totals, *drifts, *empty)]
        order = [state for kind in (False, True) for state in reversed(live) if (state in last) == kind]
        solver = Elimination(field, self.signs, [field.index[state] for state in order])
        self.solutions = solver.solve(equations, [field.of(base).top for base in set().union(*divisors)])

    def _linear_sums(self, drifts: Sequence[Expr]) -> list[Expr]:
        """Sums of equations in which the nonlinear flows cancel."""
        live, changes = self.system.live, self.system.changes
        nonlinear = [change for term, change in changes.items() if len(term.free_symbols.intersection(live)) > 1]
        drift = dict(zip(live, drifts, strict=True))
        totals = [total for total in unchanged(nonlinear, live) if len(total) > 1]
        return [sympy.Add(*(n * drift[state] for state, n in total.items())) for total in totals]

    def parts(self, solution: Solution) -> tuple[dict[Symbol, Ratio], Symbol | None, int]:
        """The state with its free compartments at their initial counts, the unknown, and how many are free."""
        field, live = self.field, self.system.live
        bound = indices_in(solution.polynomial) if solution.polynomial is not None else set()
        unknown = next((state for state in live if field.index[state] in bound), None)
        free = [state for state in live if field.index[state] not in solution.values and state != unknown]
        state = {name: solution.values.get(field.index[name], field.of(name)) for name in live}
        for symbol in free:
            start = field.of(self.system.initial[symbol])
            state = {name: count.substituted(field.index[symbol], start) for name, count in state.items()}
        return state, unknown, len(free)


def _solved(
    system: System,
    known: Mapping[Symbol, float],
    infected: Sequence[Symbol],
    skip_healthy: bool,
    also: Sequence[Expr] = (),
) -> Iterator[tuple[_Piece, Solution, tuple[Boolean, ...]]]:
    for equations, guards in pieces_of(system.equations):
        rates = exit_rates(equations, {}, known)
        if any(stay.hazard.has(*system.live) and rates[stay.exits[0].flux].is_Atom for stay in equations.stays):
            raise TooHard("the chance of outlasting a stay depends on the state")
        piece = _Piece(system, equations, rates, infected, also)
        for solution in piece.solutions:
            ill = (solution.values.get(piece.field.index[state], piece.field.one) for state in infected)
            if not skip_healthy or any(ill):
                yield piece, solution, guards


def branches(
    system: System,
    known: Mapping[Symbol, float],
    infected: Sequence[Symbol],
    skip_healthy: bool,
    preferred: Sequence[Expr],
) -> Iterator[list[Branch]]:
    """Yields one list, of the branches that some params make feasible. Formulas use the `preferred` if they can."""
    found = []
    for piece, solution, guards in _solved(system, known, infected, skip_healthy, preferred):
        tidy, (state, unknown, free) = Tidy(piece.field, piece.signs), piece.parts(solution)
        if any(piece.signs.of_ratio(count) < 0 for count in state.values()):
            continue
        for expr in preferred:
            tidy.prefer(expr)
        branch = Branch({name: tidy(count) for name, count in state.items()}, piece.equations, guards, free)
        if unknown is None:
            if all(substituted(guard, branch.state) is not sympy.false for guard in guards):
                found.append(branch)
            continue
        terms = list(map(piece.field.whole, reversed(coefficients(solution.polynomial, piece.field.index[unknown]))))
        terms = [-term for term in terms] if piece.signs.of_ratio(terms[0]) < 0 else terms
        branch = replace(branch, unknown=unknown, coefficients=tuple(map(tidy, terms)))
        if len(terms) != 3:
            found.append(branch)
            continue
        a, b, c = branch.coefficients
        # With a negative product or a negative sum, only the larger root can be a count.
        lead, middle, last = map(piece.signs.of_ratio, terms)
        opposite = lead > 0 and (last < 0 or middle > 0)
        found += [replace(branch, root=sign, discriminant=b**2 - 4 * a * c) for sign in ((1,) if opposite else (1, -1))]
    yield found


def exact_states(
    system: System, known: Mapping[Symbol, float], infected: Sequence[Symbol], skip_healthy: bool
) -> Iterator[tuple[list[list[float]], bool]]:
    """Yields the feasible equilibria at the params' values, and whether they are isolated, so that none is missed."""
    system = system.fixed(system.parameters)
    flows = tuple(replace(flow, rate=_rounded(flow.rate)) for flow in system.equations.flows)
    initial = {state: _rounded(count) for state, count in system.initial.items()}
    system = replace(system, equations=replace(system.equations, flows=flows), initial=initial)
    states, isolated = [], True
    for piece, solution, guards in _solved(system, known, infected, skip_healthy):
        ratios, unknown, free = piece.parts(solution)
        formulas = {state: piece.field.plain(count) for state, count in ratios.items()}
        isolated &= not free
        for root in [None] if unknown is None else _real_roots(piece.field.expanded(solution.polynomial), unknown):
            state = {state: count.xreplace({unknown: root}).evalf(_DIGITS) for state, count in formulas.items()}
            if all(count.is_nonnegative for count in state.values()) and all(_nearly(guard, state) for guard in guards):
                states.append([float(count) for count in state.values()])
    yield states, isolated


def _rounded(expr: Expr) -> Expr:
    return expr.xreplace({atom: exact(float(atom)) for atom in atoms_of(expr) if atom.is_number and atom.is_real})


def _nearly(guard: Boolean, state: Mapping[Symbol, Expr]) -> bool:
    """Whether the guard holds, or the state is on its border, where the numerical search decides."""
    left, right = (substituted(side, state).evalf(_DIGITS) for side in guard.args)
    return bool(abs(left - right) <= 1e-40 * abs(left) or guard.func(left, right))


def _real_roots(polynomial: Expr, unknown: Symbol) -> list[Expr]:
    if polynomial.free_symbols != {unknown}:
        raise TooHard("a stay has no closed form")
    terms = [sympy.Rational(a if a.is_Rational else a.evalf(_DIGITS)) for a in polynomial.as_poly(unknown).all_coeffs()]
    with flint.ctx.workdps(_DIGITS):
        roots: Any = flint.fmpq_poly([flint.fmpq(int(term.p), int(term.q)) for term in reversed(terms)]).complex_roots()
        return [sympy.Float(root.real.str(_DIGITS, radius=False), _DIGITS) for root, _ in roots if root.imag.is_zero()]
