"""Global stability by a Lyapunov function made of Volterra terms, V = Σ w x* g(x / x*) with g(y) = y - 1 - log y.

In the ratios y = x / x*, the derivative is V' = -Σ c_a y^a, a sum of monomials. It has a double zero at y = 1, so it
equals -Σ c_a g(y^a), and it is not positive if no c_a with a ≠ 0 is negative. Each c_a is linear in the weights, so a
linear programme finds them. For groups in a network they are those of the matrix-tree theorem (Guo, Li and Shuai 2008,
Proc Amer Math Soc 136:2793). LaSalle's invariance principle then gives convergence.

Further columns add squares to V and to -V', and multiples of what is 0 on the domain. A compartment that is empty at
the equilibrium enters V linearly.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from operator import sub
from typing import Literal

import sympy
from flint import arb, fmpq
from sympy import Symbol

from epidsl.analysis.theorem_findings import Claim, Proof, Term, star
from epidsl.analysis.theorems.exact import Monomial, NotProved, Scalar, Terms
from epidsl.analysis.theorems.limits import Core, State, concluded, enclose, rank_of
from epidsl.analysis.theorems.linear import Guess, Programme, Row, echelon, reduced
from epidsl.analysis.theorems.region import Polyhedron
from epidsl.symbolic.field import Ratio

_MOST_COMPARTMENTS, _MOST_IN_GENERAL, _MOST_MULTIPLES = 60, 12, 600


@dataclass(frozen=True, eq=False)
class _Column:
    """A part of the certificate, whose `change` is added to V'. It has a double zero at the equilibrium.

    A `weight` is that of a Volterra term, or of an empty compartment. A `quadratic` is a square in V, and a `square` is
    one in -V'. A `multiple` is one of something that is 0 on the domain.
    """

    kind: Literal["weight", "quadratic", "square", "multiple"]
    form: Ratio
    change: Ratio


def by_volterra(region: Polyhedron, core: Core, guess: Mapping[Symbol, float]) -> Proof:
    if len(core.rates) > (_MOST_IN_GENERAL if region.exact.general else _MOST_COMPARTMENTS):
        raise NotProved("the model is too large")
    search = _Search(region, core, enclose(region.exact, core, guess))
    failure = NotProved("no weights make its derivative negative")
    proofs: list[tuple[Proof, list[Ratio]]] = []
    for columns, required in search.families():
        programme = search.programme(columns)
        costs = [1e-3 if column.kind == "weight" and k in required else 1.0 for k, column in enumerate(columns)]
        # A vertex gives the shortest proof, and an inner point the most terms for LaSalle's principle.
        for strict in (False, True):
            if (found := programme.guess(costs, required, strict)) is None:
                break
            try:
                with region.exact.aside() as conditions:
                    proof = search.verified(columns, programme, found)
            except NotProved as error:
                failure = error
                continue
            proofs.append((proof, conditions))
            break
        # With the params as symbols, a longer proof may need fewer conditions on them.
        if proofs and (not proofs[-1][1] or len(core.rates) > _MOST_IN_GENERAL / 2):
            break
    if not proofs:
        raise failure
    proof, conditions = min(proofs, key=lambda pair: sum(map(len, pair[1])))
    region.exact.conditions += conditions
    return proof


class _Search:
    def __init__(self, region: Polyhedron, core: Core, state: State) -> None:
        self.region, self.core, self.exact, self.state = region, core, region.exact, state
        exact = self.exact
        self.absent = {name: count for name, count in state.items() if not count}
        read = set().union(*map(exact.read_by, core.rates.values()))
        self.divisors = {symbol: base for symbol, base in exact.divisors.items() if symbol in read}
        self.rest = state | {symbol: exact.at(base, state) for symbol, base in self.divisors.items()}
        self.relations = [*(exact.of(z) - base for z, base in self.divisors.items()), *(p.form for p in core.inner)]
        self.at_rest = cache(lambda monomial: exact.replaced(exact.product(monomial), self.rest))

    def _deviation(self, form: Ratio) -> Ratio:
        return form - self.exact.replaced(form, self.state)

    def _derivative(self, form: Ratio) -> Ratio:
        return self.exact.sum(self.exact.partial(form, name) * rate for name, rate in self.core.rates.items())

    def families(self) -> Iterator[tuple[list[_Column], set[int]]]:
        """Ever richer sets of columns, each with those that must be in the certificate."""
        exact, names, infected = self.exact, list(self.core.rates), self.exact.problem.infected
        weights = [
            _Column("weight", exact.of(x), (exact.one - self.state[x] / exact.of(x)) * self.core.rates[x])
            for x in names
        ]
        yield weights, set(range(len(names)))
        if multiples := self._multiples(weights):
            yield [*weights, *multiples], set(range(len(names)))
        totals = [side.total for side in self.region.constraints if side.is_upper]
        forms = [*map(exact.of, names), *(total for total in totals if exact.read_by(total) <= {*names})]
        forms = [form for form in forms if self.absent.keys().isdisjoint(exact.read_by(form))]
        squares = [_Column("square", form, self._deviation(form) ** 2) for form in forms]
        quadratics = [_Column("quadratic", form, self._deviation(form) * self._derivative(form)) for form in forms]
        columns = [*weights, *squares, *quadratics]
        required = {k for k, name in enumerate(names) if name in infected or name in self.absent or not infected}
        yield [*columns, *self._multiples(columns)], required

    def _multiples(self, columns: Sequence[_Column]) -> list[_Column]:
        """(m - m*) h for each relation h = 0, and each monomial m for which that shares terms with the columns."""
        exact, found = self.exact, []
        present = dict.fromkeys(key for column in columns for key in exact.terms(column.change))
        for relation in self.relations:
            keys = exact.terms(relation)
            shifts = Counter(tuple(map(sub, monomial, key)) for monomial in present for key in keys)
            for shift, count in shifts.most_common():
                factors = exact.factors(shift)
                is_defined = all(power > 0 or name not in self.absent for name, power in factors.items())
                if factors and is_defined and 2 * count >= len(keys) and count > 1:
                    change = (exact.product(shift) - self.at_rest(shift)) * relation
                    found += [_Column("multiple", relation, change), _Column("multiple", relation, -change)]
        return found[:_MOST_MULTIPLES]

    def programme(self, columns: Sequence[_Column]) -> Programme:
        exact = self.exact
        terms = [{key: a for key, a in exact.terms(-column.change).items() if any(key)} for column in columns]
        sizes = {name: exact.number(count) for name, count in self.rest.items() if count}
        largest = max(sizes.values(), default=1.0)
        return Programme(exact, {}, terms, [sizes.get(name, largest) for name in exact.variables])

    def verified(self, columns: Sequence[_Column], programme: Programme, guess: Guess) -> Proof:
        """Raises `NotProved` unless the guess, made exact, is a certificate."""
        exact = self.exact
        sizes, rows, solved = programme.solved(guess)
        sizes = {k: size for k, size in sizes.items() if not exact.is_zero(size)}
        if not all(exact.is_positive(size) for k, size in sizes.items() if columns[k].kind != "multiple"):
            raise NotProved("a weight is not positive")
        strict = {key: value for key, value in rows.items() if key not in solved and exact.is_positive(value)}
        unsure = [key for key in rows.keys() - strict.keys() - {*solved} if not exact.is_zero(rows[key])]
        if any(exact.is_clear(rows[key]) for key in rows.keys() - strict.keys()):
            raise NotProved("a term of its derivative is positive")
        if unsure and not self._must_vanish(programme, guess, solved, unsure, list(strict)):
            raise NotProved("a term of its derivative was not shown to be negative")
        parts = {kind: list[Ratio]() for kind in ("weight", "quadratic", "square", "multiple")}
        for k in sizes:
            parts[columns[k].kind].append(columns[k].form)
        weighted = {name for form in parts["weight"] for name in exact.read_by(form)}
        positive = weighted - self.absent.keys()
        definite = [*parts["weight"], *parts["quadratic"], *(plane.form for plane in self.core.inner)]
        dividing = {name for key in strict for name, power in exact.factors(key).items() if power < 0}
        if rank_of(exact, definite, list(self.state)) < len(self.state) or dividing - positive - self.divisors.keys():
            raise NotProved("the function does not grow in every direction")
        starts = self.region.require_regular(positive) if self.divisors else []
        self._apply_lasalle(list(strict), parts["square"], positive)
        proof = self._described(columns, sizes, strict, positive, starts)
        return concluded(self.region, self.core, self.state, proof, [name for name in self.state if name in positive])

    def _must_vanish(
        self, programme: Programme, guess: Guess, solved: list[Monomial], unsure: list[Monomial], strict: list[Monomial]
    ) -> bool:
        """Shows that coefficients which intervals cannot tell from 0 are exactly 0.

        Each is a rational combination of those that were solved for, and of a few more, δ. The double zero gives
        Σ c_a a = 0. Taken across the exponents of the strict terms, that is a linear system in δ, which has full rank.
        """
        exact, numbering = self.exact, dict[object, int]()
        if exact.general:
            return False

        def over_rationals(key: Monomial) -> Row:
            row = {}
            for k in programme.rows[key].keys() & guess.sizes.keys():
                entry = programme.rows[key][k]
                for powers, number in entry.top.terms():
                    row[numbering.setdefault((k, (*powers, str(entry.bottom))), len(numbering))] = number
            return row

        basis, _ = echelon(map(over_rationals, solved))
        residues = {key: reduced(over_rationals(key), basis) for key in unsure}
        pivots, _ = echelon(residues.values())
        span, _ = echelon(_vector(key) for key in strict if self.at_rest(key))
        equations: dict[int, Row] = {}
        for key, residue in residues.items():
            size = exact.value(self.at_rest(key))
            for direction, power in reduced(_vector(key), span).items():
                row = equations.setdefault(direction, {})
                for pivot in residue.keys() & pivots.keys():
                    row[pivot] = row.get(pivot, arb(0)) + power * size * residue[pivot]
        return len(echelon(equations.values(), exact.is_clear)[0]) == len(pivots)

    def _apply_lasalle(self, strict: list[Monomial], squares: list[Ratio], positive: set[Symbol]) -> None:
        """Shows that the equilibrium is the only solution on which V' = 0 for ever.

        There y^a = 1 for each strict term. If an identity that then holds has only one more unknown monomial, that one
        is 1 as well, since the identity holds at the equilibrium.
        """
        exact = self.exact
        others = [exact.factors(key).keys() - positive - self.divisors.keys() for key in strict]
        if not all({name} in others for name in self.absent):
            raise NotProved("LaSalle's principle did not single out the equilibrium")
        known = [_vector(key) for key in strict if self.at_rest(key)]
        fixed = [*self.relations, *map(self._deviation, squares), *map(self._derivative, squares)]
        wanted = [{k: fmpq(1)} for k, name in enumerate(exact.variables) if self.state.get(name)]
        while True:
            span, _ = echelon(known)
            if not any(reduced(unit, span) for unit in wanted):
                return
            identities = list(fixed)
            for powers in ({pivot: fmpq(1), **rest} for pivot, rest in span.items()):
                names = {exact.variables[k]: exact.of(sympy.Rational(str(n))) for k, n in powers.items()}
                if names.keys() <= self.state.keys():
                    identities.append(exact.sum(n * self.core.rates[x] / exact.of(x) for x, n in names.items()))
            terms = (exact.terms(exact.replaced(identity, self.absent)) for identity in identities)
            if not (new := [vector for each in terms if (vector := self._only_unknown(each, span))]):
                raise NotProved("LaSalle's principle did not single out the equilibrium")
            known += new

    def _only_unknown(self, terms: Terms, span: dict[int, Row]) -> Row | None:
        classes: dict[frozenset[tuple[int, fmpq]], Ratio] = {}
        for key, term in terms.items():
            if residue := frozenset(reduced(_vector(key), span).items()):
                classes[residue] = classes.get(residue, self.exact.zero) + term * self.at_rest(key)
        if len(classes) != 1:
            return None
        ((residue, size),) = classes.items()
        return dict(residue) if self.exact.is_positive(size) or self.exact.is_positive(-size) else None

    def _described(
        self,
        columns: Sequence[_Column],
        sizes: Row,
        strict: Mapping[Monomial, Scalar],
        positive: set[Symbol],
        starts: list[tuple[Symbol, ...]],
    ) -> Proof:
        exact, names = self.exact, {name: self.exact.restored(name) for name in self.rest}
        starred = {name: star(name) for name in exact.problem.system.live}
        ratios = {name: form / form.xreplace(starred) if self.rest[name] else form for name, form in names.items()}
        ratios |= {
            z: names[z] / names[z].xreplace(dict.fromkeys(self.absent, 0)).xreplace(starred) for z in self.divisors
        }

        def term(
            kind: Literal["volterra", "square", "plain"], argument: sympy.Expr, size: Scalar, times: Ratio
        ) -> Term:
            size = size * (times if exact.general else exact.value(times))
            written = exact.written(size).xreplace(
                {star(s): names[s].xreplace(starred) for s in names if s not in starred}
            )
            return Term(kind, argument, written, exact.number(size))

        function, decrease = [], []
        for column, size in ((columns[k], size) for k, size in sizes.items()):
            form = exact.written(column.form)
            if column.kind == "weight":
                (name,) = exact.read_by(column.form)
                kind: Literal["volterra", "plain"] = "volterra" if self.state[name] else "plain"
                function.append(term(kind, ratios[name], size, self.state[name] or exact.one))
            elif column.kind == "quadratic":
                function.append(term("square", form - form.xreplace(starred), size, exact.of(sympy.S.Half)))
            elif column.kind == "square":
                decrease.append(term("square", form - form.xreplace(starred), size, exact.one))
        for key, size in strict.items():
            argument = sympy.Mul(*(ratios[name] ** power for name, power in exact.factors(key).items()))
            scale = exact.replaced(exact.product(key), self.rest | dict.fromkeys(self.absent, exact.one))
            decrease.append(term("volterra" if self.at_rest(key) else "plain", argument, size, scale))
        numbers = {name: exact.number(count) for name, count in self.state.items()}
        domain = (
            *(sympy.Gt(names[name], 0, evaluate=False) for name in self.state if name in positive),
            *self.region.relations([side for plane in self.core.planes for side in plane.sides]),
        )
        sums = (sympy.Add(*(part.value * part.shape for part in parts)) for parts in (function, decrease))
        claim = Claim(next(sums), -next(sums), domain)
        return Proof("volterra", (claim,), domain, tuple(function), tuple(decrease), tuple(starts), state=numbers)


def _vector(monomial: Monomial) -> Row:
    return {k: fmpq(power) for k, power in enumerate(monomial) if power}
