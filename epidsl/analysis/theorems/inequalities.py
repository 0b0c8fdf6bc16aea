"""Proves that a rational function is not negative on a polyhedron of states.

A certificate writes its numerator as Σ λ m g plus terms with non-negative coefficients, where each g ≥ 0 is a side of
the polyhedron, m is a monomial and λ ≥ 0 (Handelman 1988, Pacific J Math 132:35).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import add, sub

from epidsl.analysis.theorems.exact import ExactSystem, Monomial, NotProved, Scalar, Terms
from epidsl.analysis.theorems.linear import Programme
from epidsl.symbolic.field import Ratio

_MOST_COLUMNS = 1500


@dataclass(frozen=True, eq=False)
class Constraint:
    """`total` is at most `level`, or if not `is_upper` at least, under these `conditions` on the params.

    If it `attracts`, every solution satisfies it in the limit; otherwise it holds for those that start so.
    """

    total: Ratio
    level: Ratio
    is_upper: bool
    attracts: bool
    conditions: tuple[Ratio, ...] = ()

    @property
    def form(self) -> Ratio:
        return self.level - self.total if self.is_upper else self.total - self.level


@dataclass(frozen=True)
class Certificate:
    used: list[Constraint]
    weights: list[Scalar]


def prove_nonnegative(
    exact: ExactSystem, ratio: Ratio, constraints: Sequence[Constraint] = (), unknown: Sequence[Ratio] = ()
) -> Certificate | None:
    """Shows that `ratio` + Σ w `unknown` ≥ 0 for some weights w ≥ 0. A failure leaves no conditions behind."""
    with exact.aside() as conditions:
        certificate = _certificate(exact, ratio, constraints, unknown)
    if certificate:
        exact.conditions += [*conditions, *(needed for side in certificate.used for needed in side.conditions)]
    return certificate


def has_no_negative_term(exact: ExactSystem, ratio: Ratio, surely: bool = False) -> bool:
    terms = exact.terms(ratio).values()
    if any(exact.value(term) < 0 for term in terms):
        return False
    return all(map(exact.is_surely_nonnegative if surely else exact.is_nonnegative, terms))


def check_divisors(exact: ExactSystem) -> None:
    """The proofs take each sum that a rate divides by as positive."""
    if not all(base and has_no_negative_term(exact, base) for base in exact.divisors.values()):
        raise NotProved("a rate divides by a sum that may be negative")


def _certificate(
    exact: ExactSystem, ratio: Ratio, constraints: Sequence[Constraint], unknown: Sequence[Ratio]
) -> Certificate | None:
    if not unknown and len(exact.terms(exact.field.whole(ratio.bottom))) == 1 and has_no_negative_term(exact, ratio):
        return Certificate([], [])
    exact.conditions.clear()
    parts, common = list(map(exact.whole, (ratio, *unknown))), exact.one.top
    for part in parts:
        common *= part.bottom / common.gcd(part.bottom)
    signed = [sign * common for sign in (1, -1) if has_no_negative_term(exact, exact.field.whole(sign * common))]
    if not signed:
        return None
    fixed, *columns = (exact.terms(part * exact.field.whole(signed[0])) for part in parts)
    if not unknown and all(exact.value(term) >= 0 for term in fixed.values()):
        return Certificate([], []) if all(map(exact.is_nonnegative, fixed.values())) else None
    shares = [Constraint(exact.of(symbol), exact.one, True, False) for symbol in exact.shares]
    products = _products(exact, [fixed, *columns], [*constraints, *shares])
    if not columns and not products:
        return None
    size = max((exact.number(side.level) for side in constraints), default=1.0) or 1.0
    units = [1.0 if symbol in exact.shares else size for symbol in exact.variables]
    programme = Programme(exact, fixed, [*columns, *(terms for _, terms in products)], units)
    costs = [1.0 if side.is_upper and not side.conditions else 100.0 for side, _ in products]
    guess = programme.guess([1.0] * len(columns) + costs)
    if guess is None:
        return None
    weights, rows, _ = programme.solved(guess)
    if not all(map(exact.is_nonnegative, (*weights.values(), *rows.values()))):
        return None
    used = {products[k - len(columns)][0] for k in weights if k >= len(columns)}
    return Certificate([side for side in constraints if side in used], [weights.get(k) for k in range(len(columns))])


def _products(
    exact: ExactSystem, polynomials: Sequence[Terms], constraints: Sequence[Constraint]
) -> list[tuple[Constraint, Terms]]:
    """The polynomials -m g that could cancel a negative term, or one that another of them brings in."""
    degree = max(sum(monomial) for terms in polynomials for monomial in terms)
    forms = [(side, exact.terms(-side.form)) for side in constraints]
    found: dict[tuple[Constraint, Monomial], Terms] = {}
    pending = [monomial for terms in polynomials for monomial, term in terms.items() if exact.value(term) < 0]
    seen = set(pending)
    for negative in pending:
        for side, terms in forms:
            for monomial in (monomial for monomial, term in terms.items() if exact.value(term) > 0):
                factor = tuple(map(sub, negative, monomial))
                if min(factor) < 0 or sum(factor) >= degree or (side, factor) in found:
                    continue
                found[side, factor] = product = {tuple(map(add, factor, key)): term for key, term in terms.items()}
                fresh = [key for key, term in product.items() if key not in seen and exact.value(term) < 0]
                seen.update(fresh)
                pending += fresh
        if len(found) > _MOST_COLUMNS:
            break
    return [(side, terms) for (side, _), terms in found.items()]
