"""Linear algebra for certificates: a linear programme suggests one in floats, and elimination makes it exact.

The programme asks for t ≥ 0 with b + A t ≥ 0. The rows that its solution leaves at 0 are then solved as equations in
exact arithmetic, and every row is tested (Applegate, Cook, Dash and Espinoza 2007, Oper Res Lett 35:693).
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import sympy
from flint import arb, fmpq
from scipy import sparse

from epidsl.analysis.theorems.exact import ExactSystem, Monomial, Scalar, Terms

Row = dict[int, Scalar]
# The column of a row's constant term.
CONSTANT = -1

_TIGHT = 1e-9


def reduced(row: Mapping[int, Scalar], basis: Mapping[int, Row]) -> Row:
    """The row with the pivots of the basis eliminated."""
    result = dict(row)
    for pivot in row.keys() & basis.keys():
        factor = result.pop(pivot)
        for column, entry in basis[pivot].items():
            result[column] = result[column] - factor * entry if column in result else -(factor * entry)
    return {column: entry for column, entry in result.items() if isinstance(entry, arb) or entry}


def echelon(
    rows: Iterable[Mapping[int, Scalar]], is_pivot: Callable[[Scalar], bool] = bool
) -> tuple[dict[int, Row], list[int]]:
    """Gauss–Jordan elimination. Returns the rest of each pivot's row, and the numbers of the rows that gave a pivot."""
    basis: dict[int, Row] = {}
    used = []
    for number, given in enumerate(rows):
        row = reduced(given, basis)
        pivot = next((k for k in sorted(row, reverse=True) if k != CONSTANT and is_pivot(row[k])), None)
        if pivot is not None:
            lead = row.pop(pivot)
            new = {pivot: {column: entry / lead for column, entry in row.items()}}
            basis = {column: reduced(rest, new) if pivot in rest else rest for column, rest in basis.items()} | new
            used.append(number)
    return basis, used


def solve(exact: ExactSystem, matrix: Sequence[Sequence[Scalar]], target: Sequence[Scalar]) -> list[Scalar]:
    columns = exact.field.solved(matrix, [[entry] for entry in target])
    return [entry for (entry,) in columns]


def is_metzler(exact: ExactSystem, matrix: Sequence[Sequence[Scalar]]) -> bool:
    """Whether no entry off the diagonal is negative. In discrete time, nor is any on that of the step's matrix."""
    entries = [entry for i, row in enumerate(matrix) for j, entry in enumerate(row) if i != j]
    entries += [exact.one + row[i] for i, row in enumerate(matrix) if exact.discrete]
    return all(map(exact.is_nonnegative, entries))


def growth_sign(exact: ExactSystem, matrix: Sequence[Sequence[Scalar]]) -> int:
    """-1 if all eigenvalues of a Metzler matrix have negative real parts, 1 if one is positive, and 0 if not shown.

    The first holds exactly when every pivot of Gaussian elimination is negative (Berman and Plemmons 1979, Nonnegative
    Matrices in the Mathematical Sciences, chapter 6).
    """
    if not is_metzler(exact, matrix):
        return 0
    rows = [[entry if exact.general else exact.value(entry) for entry in row] for row in matrix]
    while rows:
        (pivot, *lead), *rows = rows
        if not exact.is_positive(-pivot):
            return int(exact.is_positive(pivot))
        rows = [[entry - first * above / pivot for entry, above in zip(row, lead, strict=True)] for first, *row in rows]
    return -1


@dataclass(frozen=True)
class Guess:
    """`sizes` has the unknowns that are not 0, and `tight` the rows that are, the most clearly so first."""

    sizes: dict[int, float]
    tight: list[Monomial]


class Programme:
    """Seeks t ≥ 0 for which no coefficient of the polynomial `fixed` + Σ t_k `columns`[k] is negative.

    `units` has a typical size for each variable.
    """

    def __init__(self, exact: ExactSystem, fixed: Terms, columns: Sequence[Terms], units: Sequence[float]) -> None:
        self._exact = exact
        self.rows: dict[Monomial, Row] = {}
        for number, column in enumerate([fixed, *columns], CONSTANT):
            for monomial, coefficient in column.items():
                self.rows.setdefault(monomial, {})[number] = coefficient
        matrix = np.zeros((len(self.rows), len(columns) + 1))
        for line, (monomial, row) in zip(matrix, self.rows.items(), strict=True):
            line[list(row)] = np.array(list(map(exact.number, row.values()))) * np.prod(np.power(units, monomial))
        self._scales = _or_one(np.abs(matrix).max(axis=0, initial=0.0))
        matrix /= self._scales
        self._matrix = matrix / _or_one(np.abs(matrix).max(axis=1, keepdims=True))

    def guess(self, costs: Sequence[float], required: Collection[int] = (), strict: bool = False) -> Guess | None:
        """The `required` unknowns are positive. If `strict`, so are as many rows and unknowns as can be."""
        from scipy.optimize import linprog

        matrix, constant = sparse.csr_array(self._matrix[:, :-1]), self._matrix[:, -1]
        (height, width), cost = matrix.shape, np.array(costs, float)
        bounds: list[tuple[float, float]] = [(float(k in required), 1e9) for k in range(width)]
        if strict:
            matrix = sparse.vstack([matrix, sparse.eye_array(width)])
            matrix = sparse.hstack([matrix, -sparse.eye_array(height + width)])
            constant, cost = np.pad(constant, (0, width)), np.append(1e-6 * cost, -np.ones(height + width))
            bounds += [(0, 1e-2)] * (height + width)
        options = {"presolve": False, "primal_feasibility_tolerance": 1e-9}
        result = linprog(cost, -matrix, constant, bounds=bounds, method="highs-ds", options=options)
        if not result.success:
            return None
        sizes = np.append(result.x[:width], 1.0)
        sizes[sizes < 1e-12 * sizes.max()] = 0
        slack = self._matrix @ sizes / _or_one(np.abs(self._matrix) @ sizes)
        monomials = list(self.rows)
        tight = [monomials[row] for row in np.argsort(np.abs(slack), kind="stable") if slack[row] < _TIGHT]
        sizes *= self._scales[-1] / self._scales
        return Guess({int(k): float(sizes[k]) for k in np.flatnonzero(sizes[:-1])}, tight)

    def solved(self, guess: Guess) -> tuple[Row, dict[Monomial, Scalar], list[Monomial]]:
        """The unknowns and the rows in exact arithmetic, not yet tested, and the rows that were solved as equations."""
        exact, kept = self._exact, {CONSTANT, *guess.sizes}
        as_scalar = (lambda ratio: ratio) if exact.general else exact.value
        rows = {key: {k: as_scalar(row[k]) for k in row.keys() & kept} for key, row in self.rows.items()}
        basis, used = echelon((rows[key] for key in guess.tight), exact.is_clear)
        free = [k for k in guess.sizes if k not in basis]
        # Without a constant term the scale is arbitrary, so the first unknown is made 1.
        unit = 1.0 if any(CONSTANT in row for row in rows.values()) or not free else guess.sizes[free[0]]
        unknowns = {k: as_scalar(exact.of(_short(guess.sizes[k] / unit))) for k in free} | {
            CONSTANT: as_scalar(exact.one)
        }

        def product(row: Row) -> Scalar:
            return sum((entry * unknowns[k] for k, entry in row.items()), as_scalar(exact.zero))

        unknowns |= {pivot: -product(rest) for pivot, rest in basis.items()}
        values = {key: product(row) for key, row in rows.items() if row}
        return {k: unknowns[k] for k in guess.sizes}, values, [guess.tight[number] for number in used]


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)


def _short(size: float) -> sympy.Expr:
    return sympy.Rational(f"{size:.12g}")


def nearest_fraction(ball: arb) -> fmpq:
    """The simplest fraction that the middle of a narrow interval is very close to."""
    mantissa, exponent = ball.mid().man_exp()
    fraction = (int(mantissa) * Fraction(2) ** int(exponent)).limit_denominator(10**60)
    return fmpq(fraction.numerator, fraction.denominator)
