"""The names of the strains' reproduction numbers, and the rates of transmission that set them."""

import re
from collections.abc import Sequence
from itertools import count

import numpy as np
from sympy import Symbol

from epidsl.analysis.next_generation.matrices import Generations
from epidsl.analysis.numeric import NumericSystem, Snapshot
from epidsl.analysis.program import Floats
from epidsl.symbolic.algebra import symbols_in

_MOST_TRIED = 40


def r0_symbol(model: NumericSystem) -> Symbol:
    """R0, unless the model has a name that reads or is typeset the same."""
    taken = [re.sub(r"[\W_]", "", symbol.name) for symbol in (*model.system.parameters, *model.system.initial)]
    names = (f"{model.r0_name}{'_ngm' * extra}" for extra in count())
    return Symbol(next(name for name in names if not any(used.startswith(name.replace("_", "")) for used in taken)))


def strain_symbols(model: NumericSystem) -> list[Symbol]:
    whole, strains = r0_symbol(model), len(model.strains)
    return [whole] if strains == 1 else [Symbol(f"{whole.name}[{number}]") for number in range(1, strains + 1)]


def transmission_rates(snapshot: Snapshot, strain: Sequence[int]) -> list[Symbol]:
    """The parameters that raise the strain's new infections F, and act on neither V nor the disease-free state.

    Those of the main route come first. Entry (i, j) of F contributes v_i F_ij w_j to R0, where v and w are the
    leading eigenvectors of F V^-1 and V^-1 F.
    """
    model, x = snapshot.model, snapshot.disease_free
    if x is None:
        return []
    own = [model.infection.compartments[row] for row in strain]
    used = symbols_in(model.infection.gains[state] for state in own) - set(model.healthy_params)
    base = snapshot.generations(x).part(strain)
    shares = np.round(_contributions(base), 9)
    ranks = {}
    for param in [param for param in model.system.parameters if param in used][:_MOST_TRIED]:
        moved = Snapshot(model, {**snapshot.values, param: 1.01 * snapshot.values[param] or 1e-3})
        changed = moved.generations(x).part(strain)
        raised = changed.gains > base.gains * (1 + 1e-9)
        if raised.any() and (changed.gains >= base.gains).all() and np.allclose(changed.losses, base.losses, 1e-12, 0):
            is_factor = np.allclose(changed.gains[raised], 1.01 * base.gains[raised], 1e-9, 0)
            is_beta = re.match("beta|β", param.name) is not None
            # Of equal routes, as with a vector, the one into the first compartment is taken.
            route = min((-shares[:, column].sum(), row) for row, column in np.argwhere(raised))
            ranks[param] = (not is_factor, route, not is_beta, -raised.any(axis=0).sum() * is_beta, raised.sum())
    return sorted(ranks, key=ranks.__getitem__)


def _contributions(generations: Generations) -> Floats:
    left = leading_vector(generations.matrix.T)
    right = leading_vector(np.linalg.solve(generations.losses, generations.gains).astype(float))
    parts = left[:, None] * generations.gains * right
    return parts / (parts.sum() or 1.0)


def leading_vector(matrix: Floats) -> Floats:
    """The eigenvector of the rightmost eigenvalue, for a matrix with no negative entry off its diagonal."""
    values, vectors = np.linalg.eig(matrix)
    return np.abs(vectors[:, values.real.argmax()])
