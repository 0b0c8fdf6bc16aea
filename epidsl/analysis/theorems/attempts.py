"""Tries the methods of proof in turn. It runs in the process that does the algebra, and yields as it goes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import flint
import sympy
from sympy import Dummy, Expr, Symbol

from epidsl.analysis.theorem_findings import Proof, Region, star
from epidsl.analysis.theorems.disease_free import Elimination, by_linearity
from epidsl.analysis.theorems.exact import ExactSystem, NotProved, Problem
from epidsl.analysis.theorems.geometric import by_dulac, by_monotonicity
from epidsl.analysis.theorems.limits import core_of, fills
from epidsl.analysis.theorems.region import Polyhedron
from epidsl.analysis.theorems.volterra import by_volterra
from epidsl.symbolic.field import TooHard
from epidsl.symbolic.shorthand import size_of

_BITS, _LONGEST_CONDITIONS = 640, 80
_METHODS = {
    "a Volterra function": by_volterra,
    "monotonicity": by_monotonicity,
    "the Bendixson-Dulac criterion": by_dulac,
}


@dataclass(frozen=True)
class Goals:
    """Whether to show that the infection `dies_out`, and the equilibrium to prove global, with its `formulas`."""

    dies_out: bool = False
    target: Mapping[Symbol, float] | None = None
    formulas: Mapping[Symbol, Expr] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """`goal` is "region", "dies out" or "target". Without a `result`, `failure` says what was tried."""

    goal: str
    result: Region | Proof | None
    failure: str = ""


def attempt(problem: Problem, goals: Goals, general: bool) -> Iterator[Outcome]:
    """With `general` the params are symbols, but for those that switch a term off by being 0."""
    system = problem.system
    zeros = [symbol for symbol, value in system.values.items() if value == 0]
    switches = [zero for zero in zeros if any(term.xreplace({zero: sympy.S.Zero}) == 0 for term in system.changes)]
    with flint.ctx.workprec(_BITS):
        yield from _attempt(problem, goals, switches if general else list(system.parameters), general)


def _attempt(problem: Problem, goals: Goals, fixed: list[Symbol], general: bool) -> Iterator[Outcome]:
    pinned = tuple(sympy.Eq(symbol, 0, evaluate=False) for symbol in fixed if general)
    region, summary = _region(problem, fixed, goals)
    yield Outcome("region", replace(summary, when=(*pinned, *summary.when)) if region else None, summary.why)
    if region is None:
        return
    exact, shared = region.exact, list(region.exact.conditions)

    def first(goal: str, methods: Mapping[str, Callable[[], Proof]]) -> Outcome:
        failures = {}
        for name, method in methods.items():
            exact.conditions, exact.rewritings = list(shared), []
            try:
                proof = method()
                if general:
                    proof = _generalised(region, proof, goals, goal)
                    proof = replace(proof, when=(*pinned, *(proof.when or ())))
                return Outcome(goal, proof)
            except (NotProved, TooHard) as error:
                failures[name.partition(",")[0]] = str(error)
        return Outcome(goal, None, "; ".join(f"{name} ({cause})" for name, cause in failures.items()))

    eliminated = None
    if goals.dies_out:
        methods = {"the matrix method": lambda: Elimination(region).by_matrix()}
        methods |= {} if general else {"comparison": lambda: Elimination(region).by_weights()}
        yield (eliminated := first("dies out", methods))
    if goals.target is not None and not (eliminated and eliminated.result and _is_free(problem, goals.target)):
        yield first("target", _methods(region, goals.target))


def _is_free(problem: Problem, state: Mapping[Symbol, float]) -> bool:
    return bool(problem.infected) and not any(state[name] for name in problem.infected)


def _methods(region: Polyhedron, target: Mapping[Symbol, float]) -> dict[str, Callable[[], Proof]]:
    exact, methods = region.exact, dict[str, Callable[[], Proof]]()
    if not exact.problem.infected:
        methods["linearity"] = partial(by_linearity, region)
    if exact.discrete:
        return methods
    # The totals' limits are used only if need be, so that a Lyapunov function holds on as large a set as it can.
    choices = [False, True] if any(plane.attracts for plane in region.planes) else [False]

    def tried(method: Callable[..., Proof], with_limits: bool) -> Proof:
        remainders = exact.problem.remainders.items()
        counts = {name: float(count.xreplace({**exact.problem.values, **target})) for name, count in remainders}
        return method(region, core_of(region, with_limits), {**target, **counts})

    for name, method in list(_METHODS.items())[: 1 if exact.general else None]:
        methods |= {f"{name}, {with_limits}": partial(tried, method, with_limits) for with_limits in choices}
    return methods


def _region(problem: Problem, fixed: list[Symbol], goals: Goals) -> tuple[Polyhedron | None, Region]:
    """Uses the susceptible who have no compartment, if they stay non-negative."""
    found, why = [], ""
    for variant in [replace(problem, remainders={}), *[problem] * bool(problem.remainders)]:
        try:
            found.append(Polyhedron(ExactSystem(variant, fixed, goals.formulas.values())))
        except (NotProved, TooHard) as error:
            why = why if found else why or str(error)
    if not found:
        return None, Region(None, why)
    region, plain = found[-1], found[0].exact.problem
    faces = dict(reversed(plain.faces))
    shown = {name: faces[name].xreplace(dict(plain.remainders)) for name in problem.system.equations.compartments}
    scope = region.relations(region.assumed)
    return region, Region(
        None if why or (scope and not problem.system.equations.discrete and found[0].assumed) else True,
        why,
        shown,
        found[0].positive_when,
        tuple(region.bounds),
        scope,
    )


def _generalised(region: Polyhedron, proof: Proof, goals: Goals, goal: str) -> Proof:
    """Adds the conditions on the params, among them those under which an endemic equilibrium exists."""
    exact, infected = region.exact, region.exact.problem.infected
    counts = {star(name): exact.of(formula) for name, formula in goals.formulas.items()}
    positive = [name for name, count in proof.state.items() if count] if goal == "target" else []
    given = [counts[star(name)] for name in positive if star(name) in counts]
    if proof.method == "volterra":
        rewritings, exact.rewritings = exact.rewritings, []
        if infected and all(proof.state[name] and fills(region, [name], positive) for name in infected):
            # If R0 > 1 the infection is uniformly persistent, and so there is a positive equilibrium.
            with suppress(NotProved):
                if (elimination := Elimination(region)).converges and elimination.splitting():
                    proof = replace(proof, threshold="above", exists_by_persistence=True)
        # If every compartment fills up from any start, an equilibrium exists by Brouwer's theorem.
        always = {*positive} >= {*exact.live} <= region.bounded and fills(region, (), positive)
        if not proof.exists_by_persistence and not always:
            if proof.threshold or len(given) < len({*positive} - exact.problem.remainders.keys()):
                raise NotProved("it is not known when the equilibrium exists")
            exact.conditions += given
            exact.conditions += [
                exact.at(exact.of(count), dict(zip(goals.formulas, counts.values(), strict=True)))
                for count in exact.problem.remainders.values()
            ]
            given = []
        exact.rewritings = rewritings
    when = exact.reduced([exact.replaced(condition, counts) for condition in exact.conditions], given)
    allowed = exact.parameters.keys()
    if sympy.false in when or any(test.has(Dummy) or not test.free_symbols <= allowed for test in when):
        raise NotProved("its conditions have no closed form")
    numbers = set().union(*(test.atoms(sympy.Rational) for test in when))
    if sum(map(size_of, when)) > _LONGEST_CONDITIONS or any(number.q > 10**6 for number in numbers):
        raise NotProved("its conditions are too long to be of use")
    return replace(proof, when=when)
