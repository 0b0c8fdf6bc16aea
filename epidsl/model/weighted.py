"""Finds the matrix and the vector of a large sum over a table, such as `sum(M[p,q] * I[q] / N[q] for q)`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import sympy

from epidsl.diagnostics.collector import Abandoned
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.constants import Binding, Constants, Member
from epidsl.model.extent import MOST_COMBINATIONS
from epidsl.model.grids import LARGE
from epidsl.model.shapes import Factored

# A sum whose `where` lets less than this share of the terms through is cheaper written out.
_LEAST_DENSITY = 0.1


@dataclass(frozen=True)
class Matrix:
    """`weights` has an axis for each index in `rows`, and one for the terms. `vectors` goes by the `shared` indices."""

    total: ex.Total
    form: Factored
    rows: list[str]
    weights: np.ndarray
    shared: list[str]
    vectors: Mapping[Member, tuple[int, ...]]

    def row(self, constants: Constants, binding: Binding) -> net.WeightedSum:
        vector = self.vectors[tuple([binding[index] for index in self.shared])]
        weights = self.weights[tuple([constants.axes[index][binding[index]] for index in self.rows])]
        return net.WeightedSum(vector, weights, (self.total, self.form.weight, binding))


def matrix_of(total: ex.Total, form: Factored, constants: Constants, term: Callable[[Binding], int]) -> Matrix | None:
    """`term` gives the node of the factored sum's term. None if the sum is to be written out.

    A small sum is written out, which keeps the order of its arithmetic. So is a faulty one, which gives the message.
    """
    rows, domains = constants.free_indices(total), constants.domains
    if (weights := _weights(total, form, constants)) is None:
        return None
    shared = [index for index in rows if index in constants.free_indices(form.term)]
    names, columns = (*shared, *total.indices), list(product(*(domains[index] for index in total.indices)))
    try:
        vectors = {
            row: tuple([term(dict(zip(names, row + column, strict=True))) for column in columns])
            for row in product(*(domains[index] for index in shared))
        }
    except Abandoned:
        return None
    # The weights are numbers and not nodes, so a change of their parameters needs a new network.
    constants.deciding.add(form.weight)
    return Matrix(total, form, rows, weights.reshape(*constants.grids.shape(rows), -1), shared, vectors)


def _weights(total: ex.Total, form: Factored, constants: Constants) -> np.ndarray | None:
    grids, indices = constants.grids, (*constants.free_indices(total), *total.indices)
    if not LARGE <= (size := math.prod(grids.shape(indices))) <= MOST_COMBINATIONS:
        return None
    try:
        passed = size if total.condition.is_Number else len(grids.passing(total.condition, indices, {}))
    except OverflowError:
        return None
    if passed < max(LARGE, _LEAST_DENSITY * size):
        return None
    weights = grids.compute(ex.Apply.of("choose", total.condition, form.weight, sympy.S.Zero), indices, True)
    return weights if np.isfinite(weights).all() else None
