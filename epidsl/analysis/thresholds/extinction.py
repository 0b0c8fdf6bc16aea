"""The probability that the line of one case ends, from the multitype branching process at the disease-free state.

A case of type j causes events at the rates r, and an event turns it into the cases n. Its line ends with probability
q_j, the least solution of sum r (q^n - q_j) = 0 (Allen and van den Driessche 2013, Math Biosci 243:99). If it has a
stay, the exponential waiting time is replaced by the stay's Laplace transform, as in a Crump–Mode–Jagers process.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.analysis.context import Context
from epidsl.analysis.findings import Quantity
from epidsl.analysis.notation import checked
from epidsl.analysis.program import Array, Floats, jacobian_of
from epidsl.symbolic.equations import Flow, derivatives, substituted
from epidsl.symbolic.field import Field, Ratio, coefficients, indices_in
from epidsl.symbolic.shorthand import Shorthand, size_of

_MOST_TYPES, _MOST_WITH_FORMULAS, _LONGEST_FORMULA = 400, 6, 80


@dataclass(frozen=True, eq=False)
class _Events:
    """The events of one type of case: their rates, the cases that each adds, and whether the case itself `leaves`."""

    rates: Floats
    offspring: Array
    leaves: Array

    def weighted(self, q: Array) -> Array:
        """For each event, its rate times the probability that the lines of all its offspring end."""
        present = self.offspring.any(axis=0)
        factors = np.ones((len(self.rates), *q.shape[1:]), q.dtype)
        for column in np.flatnonzero(present):
            for power in range(1, self.offspring[:, column].max() + 1):
                factors[self.offspring[:, column] >= power] *= q[column]
        return self.rates[:, None] * factors


def extinction(context: Context, x: Floats, has_equations: bool) -> tuple[dict[str, Quantity], str | None]:
    """The probability for each infected compartment, or why there is none."""
    model, snapshot, equations = context.model, context.snapshot, context.system.equations
    infected = model.infection.compartments
    unknown = dict.fromkeys((state.name for state in infected), Quantity(None, None))
    causes = {
        "it is not worked out in discrete time": equations.discrete,
        "equations and events do not say what happens to one individual": has_equations,
        "cases keep arriving from outside": model.infection.imports,
        "the model is too large": len(infected) > _MOST_TYPES,
    }
    if cause := next((cause for cause, holds in causes.items() if holds), None):
        return unknown, cause
    flows = [
        row
        for row, flow in enumerate(equations.flows)
        if any(map(flow.takes.get, infected)) or any(map(flow.gives.get, infected))
    ]
    rates = jacobian_of(snapshot.flows, snapshot.extended(x))[flows]
    takes, gives = (
        np.array([[side(equations.flows[row]).get(state, 0) for state in infected] for row in flows], int)
        for side in (lambda flow: flow.takes, lambda flow: flow.gives)
    )
    events = {}
    for kind, state in enumerate(infected):
        for symbol in (state, *(way.flux for way in equations.exits.get(state, ()))):
            own = rates[:, model.dynamics.variables.index(symbol)]
            rows = np.flatnonzero(own)
            if (own < 0).any() or (takes[rows].sum(axis=1) > np.minimum(takes[rows, kind], 1)).any():
                return unknown, "some rates are not those of one infected individual acting alone"
            events[symbol] = _Events(own[rows], gives[rows], takes[rows, kind] > 0)
    if snapshot.generations(x).radius <= 1 and context.has_values:
        return dict.fromkeys(unknown, Quantity(sympy.S.One, 1.0)), None
    q = _least_fixed_point(context, events)
    if q is None:
        return unknown, "its equations could not be solved"
    formulas: Mapping[Symbol, Expr] = {}
    if len(infected) <= _MOST_WITH_FORMULAS and equations.exits.keys().isdisjoint(infected):
        work = (_formulas, [equations.flows[row] for row in flows], infected, context.free_state, context.shorthand)
        formulas = next(iter(context.budget.run(None, 0.05, *work)), {})
    return {state.name: checked(context, formulas.get(state), q[kind]) for kind, state in enumerate(infected)}, None


def _least_fixed_point(context: Context, events: Mapping[Symbol, _Events]) -> Floats | None:
    """By Newton's method from 0, which rises to the least fixed point of a generating function."""
    infected, exits = context.model.infection.compartments, context.system.equations.exits
    laws = dict(zip((stay.compartment for stay in context.model.dynamics.stays), context.snapshot.laws, strict=True))

    def generating(q: Array) -> Array:
        rows = []
        for state in infected:
            own, weighted = events[state], events[state].weighted(q)
            # A birth whose line does not end is, for this purpose, one more way out.
            hazard = own.rates.sum() - weighted[~own.leaves].sum(axis=0)
            ends, lasting = laws[state].transforms(hazard) if state in laws else ((), 1 / hazard)
            timed = (
                end * events[way.flux].weighted(q).sum(axis=0)
                for way, end in zip(exits.get(state, ()), ends, strict=True)
            )
            rows.append(lasting * weighted[own.leaves].sum(axis=0) + sum(timed))
        return np.array(rows)

    q = np.zeros(len(infected))
    for _ in range(100):
        jacobian = np.eye(len(q)) - jacobian_of(generating, q)
        if not np.isfinite(jacobian).all():
            return None
        step = np.linalg.lstsq(jacobian, generating(q[:, None])[:, 0] - q, rcond=1e-14)[0]
        q = np.clip(q + step, 0, 1)
        if (np.abs(step) <= 1e-10 * q).all():
            break
    return q if np.allclose(generating(q[:, None])[:, 0], q, rtol=1e-9, atol=1e-300) else None


def _formulas(
    flows: Sequence[Flow], infected: Sequence[Symbol], state: Mapping[Symbol, Expr], shorthand: Shorthand
) -> Iterator[dict[Symbol, Expr]]:
    """Where all probabilities follow from one of them, and that one is a root of a linear factor."""
    q = {name: sympy.Dummy() for name in infected}
    rates, equations = derivatives((flow.rate for flow in flows), infected), {}
    for column, name in enumerate(infected):
        terms = []
        for flow, rate in zip(flows, rates.col(column), strict=True):
            after = sympy.Mul(*(q[other] ** flow.gives.get(other, 0) for other in infected))
            terms.append(substituted(rate, state) * (after * (1 if name in flow.takes else q[name]) - q[name]))
        equations[name] = sympy.Add(*terms)
    field = Field([*equations.values(), *q.values()])
    index = {name: field.index[q[name]] for name in infected}
    for pivot in infected:
        pending, solved = {name: field.of(equations[name]) for name in infected}, dict[Symbol, Ratio]()
        for _ in infected:
            for name in [name for name in pending if name != pivot]:
                read = indices_in(pending[name].top) & {*index.values()}
                if (
                    read <= {index[name], index[pivot]}
                    and len(parts := coefficients(pending[name].top, index[name])) == 2
                ):
                    solved[name] = Ratio.of(-parts[0], parts[1])
                    pending = {
                        key: row.substituted(index[name], solved[name]) for key, row in pending.items() if key != name
                    }
        factors = [coefficients(factor, index[pivot]) for factor, _ in pending[pivot].top.factor()[1]]
        factors = [parts for parts in factors if len(parts) > 1 and sum(parts, field.zero.top) != 0]
        if len(pending) == 1 and len(factors) == 1 and len(factors[0]) == 2:
            root = Ratio.of(-factors[0][0], factors[0][1])
            found = {pivot: root} | {name: value.substituted(index[pivot], root) for name, value in solved.items()}
            short = {
                name: shorthand(shorthand.with_r0(shorthand.tidied(field.plain(value))))
                for name, value in found.items()
            }
            yield {name: formula for name, formula in short.items() if size_of(formula) <= _LONGEST_FORMULA}
            return
