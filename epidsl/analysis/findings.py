"""A stability report, before it is put into any form.

Formulas are sympy expressions in plain symbols, named as the language writes them. A formula is None where no closed
form was found, and a number is None where a param has no value. Notes are whole sentences.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from sympy import Dummy, Expr, ImmutableMatrix, Symbol
from sympy.logic.boolalg import Boolean

from epidsl.analysis.theorem_findings import Theorems
from epidsl.symbolic.equations import Equations
from epidsl.symbolic.shorthand import Shorthand
from epidsl.symbolic.system import System

Kind = Literal["disease-free", "endemic", "other"]
Verdict = Literal["stable", "unstable", "marginal"]


@dataclass(frozen=True)
class Quantity:
    formula: Expr | None
    value: float | None


@dataclass(frozen=True)
class Total:
    """A conserved total: `expression` is in the compartments, and `amount` is what it starts at."""

    expression: Expr
    amount: Quantity


@dataclass(frozen=True)
class Infected:
    """`how` says how they were found. `names` is empty in a model with no infection."""

    names: tuple[str, ...]
    how: str
    sure: bool


@dataclass(frozen=True)
class Route:
    """The term of a reproduction number that is due to the infections caused by those in `through`.

    `symbol` stands for it in the shorthand, if it is defined there.
    """

    through: str
    term: Quantity
    symbol: Symbol | None = None


@dataclass(frozen=True)
class Strain:
    """Infected compartments that reproduce among themselves. `symbol` stands for `number` in `Equilibrium.criteria`.

    `routes` add up to `number`; there are none where it is no such sum.
    """

    symbol: Symbol
    compartments: tuple[str, ...]
    number: Quantity
    routes: tuple[Route, ...] = ()


@dataclass(frozen=True)
class Matrices:
    """F, V and K = F V^-1 over the infected compartments: formulas in shorthand if there are any, or numbers."""

    new_infections: ImmutableMatrix
    transitions: ImmutableMatrix
    next_generation: ImmutableMatrix


@dataclass(frozen=True)
class Sensitivity:
    """`elasticity` is d log R0 / d log param. `threshold` is the param's value at R0 = 1, the others staying put;
    it has neither formula nor value where no value within the param's range gives that."""

    param: str
    elasticity: Quantity
    threshold: Quantity


@dataclass(frozen=True)
class Reproduction:
    """`number` is the largest of the strains'. `state` is where it is taken. `symbol` is the report's name for R0."""

    symbol: Symbol
    number: Quantity
    state: Mapping[str, Quantity]
    strains: tuple[Strain, ...]
    matrices: Matrices | None = None
    sensitivities: tuple[Sensitivity, ...] = ()


@dataclass(frozen=True)
class Factor:
    """The characteristic polynomial, in `EIGENVALUE`, of one block of the Jacobian, with its Hurwitz determinants.

    With timed arrows it is a characteristic function in `Analysis.transforms`, and has no determinants. In
    discrete time `hurwitz` has the Schur–Cohn determinants in their place.
    """

    compartments: tuple[str, ...]
    polynomial: Expr
    hurwitz: tuple[Expr, ...] = ()
    # The determinants' values, if the params have values.
    values: tuple[float, ...] = ()


@dataclass(frozen=True)
class RootOf:
    """An equilibrium without a closed form: `unknown` is a root of `polynomial`, and gives the `state`."""

    unknown: Symbol
    polynomial: Expr
    state: Mapping[str, Expr]


@dataclass(frozen=True)
class Equilibrium:
    """`state` has every compartment but the pure sinks that never stop growing.

    `feasible` and `verdict` are None where params have no value. `eigenvalues` are the rightmost first, or in
    discrete time the largest multipliers. `conditions` are in the params, and all hold exactly when it is feasible and
    stable; `criteria` are the same with the strains' symbols for their numbers, and with the unknown of `root_of`.
    `jacobian` is over `coordinates`. `continuum` is the dimension of the set of equilibria that this one stands for.
    """

    kind: Kind
    state: Mapping[str, Quantity]
    feasible: bool | None
    verdict: Verdict | None
    eigenvalues: tuple[complex, ...] = ()
    conditions: tuple[Boolean, ...] | None = None
    criteria: tuple[Boolean, ...] | None = None
    coordinates: tuple[str, ...] = ()
    jacobian: ImmutableMatrix | None = None
    factors: tuple[Factor, ...] = ()
    root_of: RootOf | None = None
    continuum: int = 0
    notes: tuple[str, ...] = ()
    invasion: Mapping[str, Quantity] = field(default_factory=dict)


@dataclass(frozen=True)
class Transform:
    """`applied` is a function of `EIGENVALUE`, as it occurs in characteristic functions. `meaning` names its stay."""

    applied: Expr
    meaning: str
    formula: Expr | None


@dataclass(frozen=True)
class Growth:
    """The almost sure exponential `rate` of a rare infection under the noise. `error` is None where it is exact."""

    rate: Quantity
    error: float | None
    how: str


@dataclass(frozen=True)
class Noise:
    """`generator` is applied to the sum of x - 1 - log(x) over the compartments, and is at most `bound`."""

    generator: Expr | None
    bound: Quantity | None
    growth: Growth | None
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Outbreak:
    """The formulas are in shorthand. The shares are those of the `hosts`, and `notes` say why a result is missing."""

    growth_rate: Quantity
    doubling_time: Quantity
    herd_immunity: Quantity
    final_size: Quantity
    dies_out: Mapping[str, Quantity]
    hosts: tuple[str, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Threshold:
    """The bifurcation at the `critical` value of `param`, where R0 = 1. The formulas are in shorthand.

    `vectors` are the symbols for the entries of the null vectors. `seed` is a value of the parameter and a state that
    are close to the endemic branch.
    """

    param: str
    critical: Quantity
    direction: str | None
    a: Quantity
    b: Quantity
    backward_when: tuple[Boolean, ...] | None
    fold_r0: Quantity
    vectors: tuple[Symbol, ...]
    seed: tuple[float, tuple[float, ...]]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class EndemicPolynomial:
    """At each endemic equilibrium the first of the `forces` is a root. The formulas are in shorthand.

    `forces` are defined in the compartments. `state` gives the other forces and the counts in terms of the root and of
    those before them. `coefficients` have the highest power first, and `cases` call them by their `names`.
    """

    forces: Mapping[Symbol, Expr]
    names: tuple[Symbol, ...]
    coefficients: tuple[Quantity, ...]
    state: Mapping[Symbol, Expr]
    cases: tuple[str, ...]


@dataclass(frozen=True)
class Periodic:
    """The R0 of rates that repeat, the Floquet multipliers of the disease-free solution, and R0 of the mean rates.

    The `equations` have the time in them.
    """

    period: float
    r0: Reproduction
    multipliers: tuple[complex, ...]
    averaged: float | None
    equations: Equations


@dataclass(frozen=True)
class Sketch:
    """A range of one parameter, with values of it and states from which to follow the equilibria."""

    system: System
    param: str
    low: float
    high: float
    probes: tuple[tuple[float, list[tuple[float, ...]]], ...]


@dataclass(frozen=True)
class Analysis:
    """`equations` are those analysed: frozen at the time `at`, with the mean flow of each `every` in force.

    `why_no_r0` is set where `r0` is None. `completeness` says whether the list of equilibria is proved `complete` or
    came from a search. `notes` say what was assumed or set aside, and `left_out` what was not worked out, and why.
    `erlang` is the number of stages that stand in for each stay, if any do. `changing` says why these equations
    are not the model's own from `at` on; then no number is a threshold, and no verdict is the model's.
    """

    at: float
    params: Mapping[str, float | None]
    equations: Equations
    totals: tuple[Total, ...]
    sinks: tuple[str, ...]
    infected: Infected
    r0: Reproduction | None
    why_no_r0: str | None
    r_initial: Reproduction | None
    equilibria: tuple[Equilibrium, ...]
    complete: bool
    completeness: str
    transforms: tuple[Transform, ...] = ()
    notes: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    noise: Noise | None = None
    erlang: int | None = None
    changing: tuple[str, ...] = ()
    shorthand: Shorthand = field(default_factory=Shorthand)
    outbreak: Outbreak | None = None
    threshold: Threshold | None = None
    endemic_polynomial: EndemicPolynomial | None = None
    # Why there is no outbreak, threshold or endemic polynomial, by the name of the field.
    why_not: Mapping[str, str] = field(default_factory=dict)
    sketch: Sketch | None = None
    periodic: Periodic | None = None
    theorems: Theorems = field(default_factory=Theorems)


# A dummy, as a param may be called λ; with a fixed number, so that the process that does the algebra has the same one.
EIGENVALUE = Dummy("λ", dummy_index=0)
