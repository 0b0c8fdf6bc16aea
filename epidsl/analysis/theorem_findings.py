"""What the theorems say, before it is put into words. Formulas are in the params, and may have `star` symbols."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import sympy
from sympy import Expr, ImmutableMatrix, Symbol
from sympy.logic.boolalg import Boolean

Method = Literal["matrix", "comparison", "linear", "volterra", "dulac", "monotone"]
Trend = Literal["conserved", "limit", "attracting", "decreasing", "remainder"]


def star(compartment: Symbol) -> Symbol:
    """The compartment's count at the equilibrium in question."""
    return Symbol(f"{compartment.name}*")


@dataclass(frozen=True)
class Claim:
    """An inequality that a proof relies on, in a form that can be tested at any point of the `domain`.

    With f the right-hand side, it is d(`function`)/dt + Σ `partials`[i, j] ∂f_i/∂x_j ≤ `ceiling`.
    """

    function: Expr
    ceiling: Expr
    domain: tuple[Boolean, ...] = ()
    partials: Mapping[tuple[Symbol, Symbol], Expr] = field(default_factory=dict)


@dataclass(frozen=True)
class Bound:
    """A weighted sum whose derivative `change` is at most `ceiling`, so that it stays at most `level` once it is.

    With the trend `limit` it tends to that level. `when` are conditions on the params that the formulas need.
    """

    weights: Mapping[Symbol, Expr]
    level: Expr
    trend: Trend
    change: Expr
    ceiling: Expr
    when: tuple[Boolean, ...] = ()

    @property
    def total(self) -> Expr:
        return sympy.Add(*(weight * state for state, weight in self.weights.items()))


@dataclass(frozen=True)
class Region:
    """`faces` has each compartment's derivative when it is empty, or its inflow if it has a stay.

    Where `positive` is False, the `witness` is a state at which the empty compartment `leaving` still falls.
    The bounds hold within `scope`, which says for example that susceptible without a compartment, N - I, are not
    negative. So does positivity, even where it fails outside.
    """

    positive: bool | None
    why: str = ""
    faces: Mapping[Symbol, Expr] = field(default_factory=dict)
    when: tuple[Boolean, ...] = ()
    bounds: tuple[Bound, ...] = ()
    scope: tuple[Boolean, ...] = ()
    leaving: Symbol | None = None
    witness: Mapping[Symbol, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Term:
    """A term of a Lyapunov function, or of minus its derivative: a coefficient that is positive, times a `shape`.

    For the kind `volterra` the shape is g(`argument`), with g(y) = y - 1 - log(y); for `square` it is its square; for
    `plain` it is the argument itself.
    """

    kind: Literal["volterra", "square", "plain"]
    argument: Expr
    coefficient: Expr
    value: float

    @property
    def shape(self) -> Expr:
        y = self.argument
        return y - 1 - sympy.log(y) if self.kind == "volterra" else y**2 if self.kind == "square" else y


@dataclass(frozen=True)
class Proof:
    """Why solutions tend to an equilibrium, or without `converges`, only why the infection dies out.

    It is about the solutions that start with somebody in each of the groups `starts`, and that satisfy `scope`.
    `domain` is where the inequalities hold, and `limits` are totals that were replaced by what they tend to.
    `followers` are the compartments that converge once the others do. `when` is None if the proof is for these values
    of the params alone, and otherwise has the conditions that it needs besides that on R0, which is `threshold`.
    """

    method: Method
    claims: tuple[Claim, ...] = ()
    domain: tuple[Boolean, ...] = ()
    function: tuple[Term, ...] = ()
    decrease: tuple[Term, ...] = ()
    starts: tuple[tuple[Symbol, ...], ...] = ()
    scope: tuple[Boolean, ...] = ()
    limits: tuple[Boolean, ...] = ()
    followers: tuple[Symbol, ...] = ()
    when: tuple[Boolean, ...] | None = None
    threshold: Literal["below", "above"] | None = None
    converges: bool = True
    bounds_means: bool = False
    has_memory: bool = False
    exists_by_persistence: bool = False
    coordinates: tuple[Symbol, ...] = ()
    matrix: ImmutableMatrix | None = None
    multiplier: Expr | None = None
    divergence: Expr | None = None
    state: Mapping[Symbol, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Global:
    """The verdict on an equilibrium's global stability at these values of the params.

    `proof` is the most general one found. It may come with another verdict, where `when` does not hold here.
    `at_values` is its Lyapunov function in numbers, which does not increase on `domain`.
    """

    verdict: Literal["proved", "disproved", "open"]
    why: str
    proof: Proof | None = None
    when: tuple[Boolean, ...] = ()
    criteria: tuple[Boolean, ...] = ()
    formula: Expr | None = None
    at_values: Expr | None = None
    domain: tuple[Boolean, ...] = ()


@dataclass(frozen=True)
class Renewal:
    """One compartment with a stay and the inflow f. `mean_stay` is J, and `gains` has J f'(y) for each equilibrium.

    A gain is None where f has a kink. `greatest` is the supremum of f, if it is finite and arrivals come one by one.
    """

    compartment: Symbol
    inflow: Expr
    mean_stay: float
    stay_formula: Expr | None
    gains: tuple[float | None, ...]
    greatest: float | None


@dataclass(frozen=True)
class Theorems:
    """`verdicts` goes with the equilibria. `elimination` proves that the infection dies out, at these values."""

    region: Region = Region(None)
    verdicts: tuple[Global, ...] = ()
    elimination: Proof | None = None
    renewal: Renewal | None = None
