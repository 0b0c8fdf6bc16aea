"""Gives each equilibrium its global verdict, from a witness against it or from a proof that passed both checks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean

from epidsl.analysis.context import MOST_FOR_ALGEBRA, Context, is_written
from epidsl.analysis.equilibria.listing import Candidate
from epidsl.analysis.equilibria.summary import UNDEFINED
from epidsl.analysis.findings import Equilibrium, Reproduction
from epidsl.analysis.theorem_findings import Claim, Global, Proof, Region, Theorems, star
from epidsl.analysis.theorems.attempts import Goals, Outcome, attempt
from epidsl.analysis.theorems.exact import Problem
from epidsl.analysis.theorems.problems import (
    is_markov_jump_model,
    jumps,
    problem_of,
    reads_history,
    sampler_of,
    surviving,
)
from epidsl.analysis.theorems.renewal import renewal_of
from epidsl.model.network import Network
from epidsl.symbolic.algebra import exact
from epidsl.symbolic.shorthand import size_of

# The seconds that the proofs may take at these values, and then again with the params as symbols.
_AT_VALUES, _IN_GENERAL = 8.0, 2.5
_LONGEST_COUNT = 300
_BY = {
    "matrix": "comparison with the linear system F - V, which is stable as R0 < 1",
    "comparison": "a weighted sum of the infected, which falls",
    "linear": "solving one block of linear or logistic equations after another",
    "volterra": "a Lyapunov function of Volterra's kind, and LaSalle's principle",
    "dulac": "the theorems of Bendixson, Dulac and Poincaré",
    "monotone": "the theory of monotone systems",
}


def theorems_of(
    context: Context,
    network: Network,
    r0: Reproduction | None,
    candidates: Sequence[Candidate],
    found: Sequence[Equilibrium],
) -> Theorems:
    return _Judge(context, network, r0, candidates, found).theorems()


def with_proved_conditions(equilibrium: Equilibrium, verdict: Global) -> Equilibrium:
    """Drops the conditions of stability that a theorem shows to follow from the others."""
    criteria = equilibrium.criteria
    if (
        not verdict.criteria
        or len(verdict.when) != len(verdict.criteria)
        or not {*verdict.criteria} < {*(criteria or ())}
    ):
        return equilibrium
    return replace(equilibrium, criteria=verdict.criteria, conditions=verdict.when)


class _Judge:
    def __init__(
        self,
        context: Context,
        network: Network,
        r0: Reproduction | None,
        candidates: Sequence[Candidate],
        found: Sequence[Equilibrium],
    ) -> None:
        self.context, self.network, self.r0, self.candidates, self.found = context, network, r0, candidates, found
        system = self.system = context.system
        self.states = [
            {} if one.x is None else dict(zip(system.live, one.x.tolist(), strict=True)) for one in candidates
        ]
        self.has_jumps = any(jumps(network, system.at))
        self.obstacle = self._obstacle()
        self.witnesses = [None if self.obstacle else self._witness(index) for index in range(len(found))]
        self.results: dict[tuple[str, bool], Region | Proof] = {}
        self.failures: dict[str, str] = {}
        self.target: int | None = None

    def _obstacle(self) -> str | None:
        if self.system.changing:
            return "The model changes with time or by events, and frozen equations prove nothing about it."
        if self.has_jumps:
            return "Events change the counts, and the theorems are about the equations alone."
        return None if self.context.has_values else "A verdict needs the values of all the parameters."

    def _witness(self, index: int) -> str | None:
        """Why the equilibrium is not globally stable, if something shows that."""
        own, x = self.found[index], self.candidates[index].x
        if not own.feasible or x is None:
            return "It is not feasible at these values."
        if own.verdict == "unstable" and UNDEFINED not in own.notes:
            return "It is unstable."
        if own.continuum:
            return "It is one of a continuum of equilibria, and solutions that start at the others stay there."
        others = [(k, other) for k, other in enumerate(self.found) if k != index and other.feasible]
        for number, other in sorted(others, key=lambda pair: pair[1].verdict != "stable"):
            if other.verdict == "stable" and UNDEFINED not in other.notes:
                return f"Equilibrium {number + 1} is stable too."
            if (own.kind, other.kind) == ("disease-free", "endemic") or np.all(
                np.asarray(self.candidates[number].x)[x > 0] > 0
            ):
                return f"Equilibrium {number + 1} is feasible too, and a solution that starts there stays there."
        return None

    def theorems(self) -> Theorems:
        problem = problem_of(self.context, self.network) if len(self.system.live) <= MOST_FOR_ALGEBRA else None
        region = Region(None, "the model is too large, has a lag, or is in discrete time with stays or changes")
        if problem is not None:
            start = dict(zip(self.system.live, self.context.snapshot.initial.tolist(), strict=True))
            self.sampler = sampler_of(problem, [start, *filter(None, self.states)])
            self._prove(problem)
            region = self._region(problem)
        renewal = (
            None
            if self.obstacle or reads_history(self.network)
            else renewal_of(self.context, [one.x for one in self.candidates])
        )
        if renewal and renewal[1] and not region.positive:
            region = Region(True, faces={renewal[0].compartment: renewal[0].inflow})
        if renewal and any(jumps(self.network, self.system.at, True)):
            renewal = replace(renewal[0], greatest=None), renewal[1]
        elimination = self._proof("dies out") if self.results.get(("dies out", False)) else None
        verdicts = tuple(self._verdict(index, region) for index in range(len(self.found)))
        return Theorems(region, verdicts, elimination, renewal and renewal[0])

    def _prove(self, problem: Problem) -> None:
        context, is_free = self.context, not self.system.changing and not self.has_jumps
        open_cases = [k for k, witness in enumerate(self.witnesses) if not witness and not self.obstacle]
        self.target = min(open_cases, key=lambda k: self.found[k].verdict != "stable", default=None)
        target = None if self.target is None else self.states[self.target]
        may_die = is_free and bool(problem.infected) and not context.model.infection.imports
        is_endemic = any(one.feasible and one.kind == "endemic" for one in self.found)
        is_above = self.r0 is not None and (self.r0.number.value or 0) > 1
        if context.has_values:
            self._run(problem, Goals(may_die and not is_endemic and not is_above, target), False)
        if problem.system.parameters and not (problem.ranges or problem.windows) and "time" not in self.failures:
            proof = self.results.get(("target", False))
            is_general = isinstance(proof, Proof) and proof.method in ("volterra", "linear")
            goals = Goals(
                may_die and self.r0 is not None, target if is_general else None, self._formulas() if is_general else {}
            )
            self._run(problem, goals, True)

    def _formulas(self) -> dict[Symbol, Expr]:
        """The closed forms of the target's counts, where they are short."""
        branch = None if self.target is None else self.candidates[self.target].branch
        formulas = branch.formulas.items() if branch else ()
        return {name: f for name, f in formulas if f is not None and is_written(f) and size_of(f) <= _LONGEST_COUNT}

    def _run(self, problem: Problem, goals: Goals, general: bool) -> None:
        budget = self.context.budget
        share = min(0.5, (_IN_GENERAL if general else _AT_VALUES) / max(budget.remaining, 1e-9))
        # A budget that is far above the default is a wish for more work.
        outcomes, cause = budget.attempt(max(share, 0.08), attempt, problem, goals, general)
        for outcome in outcomes:
            # Every proof rests on the region.
            is_founded = outcome.goal == "region" or ("region", general) in self.results
            if is_founded and outcome.result is not None and self.sampler.confirms(self._claims(problem, outcome)):
                self.results.setdefault((outcome.goal, general), outcome.result)
            elif not general or not self.context.has_values:
                self.failures[outcome.goal] = outcome.failure or "a certificate that failed the test at random points"
        if cause and not general:
            self.failures["time"] = cause
            budget.leave_out("Some theorems on invariant regions and global stability", cause)

    def _claims(self, problem: Problem, outcome: Outcome) -> Iterator[Claim]:
        result = outcome.result
        if isinstance(result, Proof):
            counts = {star(name): sympy.Float(count, 17) for name, count in result.state.items()}
            for claim in result.claims:
                yield replace(claim, function=claim.function.xreplace(counts), ceiling=claim.ceiling.xreplace(counts))
        elif isinstance(result, Region):
            inside = result.scope
            yield from (_stays_positive(problem, name, inside) for name in result.faces)
            for bound in result.bounds:
                edge = (sympy.Eq(bound.total, bound.level, evaluate=False), *inside)
                yield Claim(bound.total, sympy.S.Zero, edge) if bound.level != 0 else Claim(sympy.S.Zero, sympy.S.One)
                if bound.trend != "remainder":
                    yield Claim(bound.total, bound.ceiling, inside)
                if bound.trend in ("limit", "conserved"):
                    yield Claim(-bound.total, -bound.ceiling, inside)

    def _region(self, problem: Problem) -> Region:
        region = self.results.get(("region", True)) or self.results.get(("region", False))
        if not isinstance(region, Region) or (self.context.has_values and ("region", False) not in self.results):
            region = Region(None, self.failures.get("region") or self.failures.get("time", "no time was left"))
        if not self.context.has_values:
            bounds = tuple(bound for bound in region.bounds if not bound.when and not region.when)
            return replace(region, positive=None if region.when else region.positive, bounds=bounds)
        equations = problem.system.equations
        is_plain = not (region.positive or problem.ranges or equations.exits or equations.discrete)
        for name in equations.compartments if is_plain else ():
            if witness := self.sampler.counterexample(_stays_positive(problem, name, ())):
                region = replace(region, positive=False, leaving=name, witness=witness)
                break
        steps = list(jumps(self.network, self.system.at, bool(self.system.changing)))
        kept = (surviving(bound, self.network, steps, problem.values) for bound in region.bounds)
        return replace(region, bounds=tuple(filter(None, kept)))

    def _proof(self, goal: str) -> Proof | None:
        """The one with the params as symbols if there is one, and otherwise the one at their values."""
        proof = self.results.get((goal, True)) or self.results.get((goal, False))
        if not isinstance(proof, Proof):
            return None
        problem = Problem(self.system, self.context.values)
        return replace(proof, bounds_means=proof.bounds_means and is_markov_jump_model(self.network, problem))

    def _reaches(self, proof: Proof | None, index: int) -> bool:
        """Whether the proof's limit is this equilibrium, and no other that was listed contradicts it."""
        if proof is None or not proof.converges or not self.states[index]:
            return False
        own = self.states[index]
        names = [name for name in proof.state if name in own]
        return np.allclose([proof.state[x] for x in names], [own[x] for x in names], 1e-5, 1e-12 * max(own.values()))

    def _verdict(self, index: int, region: Region) -> Global:
        witness, is_free = self.witnesses[index], self.found[index].kind == "disease-free"
        dying = self._proof("dies out") if is_free else None
        if dying and not (self._reaches(dying, index) if self.context.has_values else self._is_the_one(index, dying)):
            dying = None
        if self.obstacle or witness:
            verdict = Global("disproved", witness) if witness else Global("open", self.obstacle or "")
            return self._with_conditions(verdict, dying if dying and dying.when is not None else None)
        for goal, proof in (("dies out", dying), ("target", self._proof("target") if index == self.target else None)):
            at_values = self.results.get((goal, False))
            if (
                proof
                and isinstance(at_values, Proof)
                and self._reaches(proof, index)
                and self._reaches(at_values, index)
            ):
                verdict = Global("proved", f"It is proved by {_BY[proof.method]}{_starting(proof)}.")
                return self._with_function(self._with_conditions(verdict, proof), proof)
        return self._with_conditions(
            Global("open", self._tried(index, region)), dying and ((dying.when is not None and dying) or None)
        )

    def _is_the_one(self, index: int, proof: Proof) -> bool:
        """Without values, whether this is the disease-free equilibrium of the proof."""
        branch = self.candidates[index].branch
        limit = np.array([proof.state.get(name, 0.0) for name in self.system.live])
        return proof.converges and branch is not None and self.context.branch_of(limit, [branch]) is not None

    def _tried(self, index: int, region: Region) -> str:
        if ("region", False) not in self.results:
            return f"No method was tried, as {region.why or 'positivity was not shown'}."
        goals = ["dies out"] * (self.found[index].kind == "disease-free") + ["target"] * (index == self.target)
        tried = "; ".join(filter(None, map(self.failures.get, goals)))
        sentences = [f"No proof was found by {tried}."] if tried else []
        if self.found[index].kind == "disease-free" and ("dies out", False) in self.results:
            sentences.append("The infection dies out, but the others were not shown to converge.")
        sentences += [f"The search stopped, as {self.failures['time']}."] if "time" in self.failures else []
        return " ".join(sentences) or "No method applies to it."

    def _with_conditions(self, verdict: Global, proof: Proof | None) -> Global:
        """A proof that is for these values alone has them as its conditions."""
        if proof is None:
            return verdict
        formula = self.r0 and self.r0.number.formula
        if proof.when is None or (proof.threshold and (self.r0 is None or formula is None)):
            pinned = tuple(
                sympy.Eq(symbol, exact(value), evaluate=False) for symbol, value in self.system.values.items()
            )
            criteria = self._criteria(proof, self.r0.symbol) if self.r0 and proof.when is not None else ()
            return replace(verdict, proof=proof, when=pinned if verdict.verdict == "proved" else (), criteria=criteria)
        criteria = self._criteria(proof, self.r0.symbol if self.r0 else None)
        return replace(verdict, proof=proof, when=self._criteria(proof, formula), criteria=criteria)

    def _criteria(self, proof: Proof, r0: Expr | None) -> tuple[Boolean, ...]:
        kind = sympy.Lt if proof.threshold == "below" else sympy.Gt
        return (*([kind(r0, 1, evaluate=False)] if proof.threshold else []), *(proof.when or ()))

    def _with_function(self, verdict: Global, proof: Proof) -> Global:
        numbers = {symbol: exact(value) for symbol, value in self.context.values.items()}
        domain = [test.func(*(side.xreplace(numbers) for side in test.args), evaluate=False) for test in proof.domain]
        named = {test.lhs for test in domain if test.rel_op == ">"}
        domain += [sympy.Ge(name, 0, evaluate=False) for name in self.system.live if name not in named]
        if not proof.function or proof.has_memory:
            return replace(verdict, domain=tuple(domain))
        counts = {star(name): sympy.Float(count, 17) for name, count in proof.state.items()}
        at_values = sympy.Add(*(term.value * term.shape for term in proof.function)).xreplace({**counts, **numbers})
        formula = sympy.Add(*(term.coefficient * term.shape for term in proof.function))
        formula = formula.xreplace({star(name): count for name, count in self._formulas().items()})
        is_whole = proof.when is not None and formula.free_symbols <= {*self.system.live, *self.system.parameters}
        if not self.sampler.confirms([Claim(at_values, sympy.S.Zero, tuple(domain))]):
            return Global("open", "A Lyapunov function was found, but it failed the test at random points.")
        return replace(verdict, formula=formula if is_whole else None, at_values=at_values, domain=tuple(domain))


def _stays_positive(problem: Problem, name: Symbol, scope: tuple[Boolean, ...]) -> Claim:
    equations = problem.system.equations
    if equations.discrete:
        return Claim(-name, name, scope)
    leaving = sympy.Add(*(way.flux for way in equations.exits.get(name, ())))
    return Claim(-name, leaving, (sympy.Eq(name, 0, evaluate=False), *scope))


def _starting(proof: Proof) -> str:
    sums = (f"{' + '.join(map(str, group))} > 0" for group in proof.starts)
    return f", for solutions that start with {' and '.join(sums)}" if proof.starts else ""
