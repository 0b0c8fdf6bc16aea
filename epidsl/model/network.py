"""The model with its parameters' values, written out member by member.

Every value is a node of one graph, and its id is its index in `Network.nodes`. A node comes after its operands. The
compartments and vars come first, in the order of declaration, and then the time.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from epidsl.diagnostics.records import Diagnostic, Source, Span
from epidsl.distributions.table import Form
from epidsl.model.constants import Binding, Constants, Member
from epidsl.model.expressions import Expr
from epidsl.model.spec import Action, Arrow, Event, Noise, Spec
from epidsl.syntax.spelling import Subscript, member_name


class _Leaf:
    operands: ClassVar[tuple[int, ...]] = ()


@dataclass(frozen=True)
class State(_Leaf):
    """A member of a compartment, or of a var. A hidden var serves `together` or `lag`, and is in no family."""

    family: str
    member: Member
    is_compartment: bool
    is_hidden: bool = False

    @property
    def name(self) -> str:
        return member_name(self.family, self.member)


@dataclass(frozen=True)
class Time(_Leaf):
    """The current time. In the expression of a stay it is the moment of entry."""


@dataclass(frozen=True, eq=False)
class Constant(_Leaf):
    """`value` is None where a param has none. A `literal` one depends on no param.

    `origin` is the expression that it is the value of, with the values of its indices.
    """

    value: float | None
    literal: bool
    origin: tuple[Expr, Binding] | None = None


@dataclass(frozen=True)
class Firings(_Leaf):
    """`count(label)`. Without subscripts it counts the firings of all the arrows that have the label."""

    label: str
    member: tuple[str, ...]

    @property
    def name(self) -> str:
        return f"count({self.label}[{','.join(self.member)}])" if self.member else f"count({self.label})"


@dataclass(frozen=True)
class Column(_Leaf):
    """A column of the data file. In a family, each member of the `data` line may have its own, so it has `labels`."""

    heading: str
    labels: tuple[tuple[str, Subscript], ...]

    @property
    def name(self) -> str:
        return member_name(self.heading, tuple(label for _, label in self.labels))


@dataclass(frozen=True)
class Increase:
    """The growth of the first operand since the previous output time, or over the duration in the second operand."""

    operands: tuple[int, ...]


@dataclass(frozen=True)
class Computed:
    """`shape` is an expression in the symbols of `shapes.slot`, one for each operand."""

    shape: Expr
    operands: tuple[int, ...]


@dataclass(frozen=True)
class Sum:
    operands: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """One row of a matrix times the vector of the operands, which the other rows share. A weight of 0 adds nothing.

    Only large sums over a table have this form. `origin` is the `sum` as written, the part of it that the weights are
    the values of, and the values of its indices. `ConstantFolder.weighted_terms` writes it out with named weights.
    """

    operands: tuple[int, ...]
    weights: np.ndarray
    origin: tuple[Expr, Expr, Binding]

    def terms(self) -> list[tuple[float, int]]:
        """Each weight that is not 0, with its operand."""
        return [
            (weight, operand) for weight, operand in zip(self.weights.tolist(), self.operands, strict=True) if weight
        ]


@dataclass(frozen=True)
class Curve:
    """A step function, or a piecewise linear one, of the one operand, which is the time."""

    linear: bool
    knots: tuple[float, ...]
    heights: tuple[float, ...]
    origin: tuple[Expr, tuple[tuple[str, Subscript], ...]]
    operands: tuple[int]


@dataclass(frozen=True, eq=False)
class Draw:
    """The operands are the number of draws to add, then the distribution's arguments."""

    form: Form
    operands: tuple[int, ...]
    span: Span


@dataclass(frozen=True)
class Past:
    """The operands are a var and the two ends of the window."""

    operands: tuple[int, ...]


@dataclass(frozen=True)
class Lag:
    """What the first operand was as long ago as the second says. A third is a var that holds its initial value."""

    operands: tuple[int, ...]
    span: Span = field(compare=False)


@dataclass(frozen=True)
class Integral:
    """The integral of the one operand over time, from the start."""

    operands: tuple[int, ...]
    span: Span = field(compare=False)


@dataclass(frozen=True)
class Reproduction(_Leaf):
    """The reproduction number at the present state and time. It is computed from the recorded rows."""

    span: Span = field(compare=False)


_OfARun = Firings | Increase | Past | Lag | Integral | Reproduction
Node = State | Time | Constant | Column | Computed | Sum | WeightedSum | Curve | Draw | _OfARun


@dataclass(frozen=True)
class Initial:
    value: int
    span: Span
    age: int | None
    age_span: Span | None


@dataclass(frozen=True)
class Outcome:
    """`products` has the copies of each compartment, those outside the branches included."""

    probability: int | None
    products: Mapping[int, int]


@dataclass(frozen=True, eq=False)
class Transition:
    """One of the arrows that a statement stands for. `value` means what `Arrow.value` does."""

    arrow: Arrow
    label: Firings | None
    reactants: Mapping[int, int]
    outcomes: tuple[Outcome, ...]
    value: int

    def change(self, outcome: Outcome) -> dict[int, int]:
        net = {state: -copies for state, copies in self.reactants.items()}
        for state, copies in outcome.products.items():
            net[state] = net.get(state, 0) + copies
        return {state: delta for state, delta in net.items() if delta} if 0 in net.values() else net

    @property
    def counters(self) -> set[Firings]:
        """The counts that a firing adds to."""
        return {self.label, Firings(self.label.label, ())} if self.label else set()


@dataclass(frozen=True)
class Step:
    """Under `together`, the step that puts an amount into a hidden var `stands_for` the step as it is written."""

    action: Action
    amount: int
    source: int | None
    target: int | None
    stands_for: "Step | None" = None


@dataclass(frozen=True)
class Timetable:
    times: tuple[float, ...]


@dataclass(frozen=True)
class Period:
    length: int
    first: float | None
    last: float


@dataclass(frozen=True)
class Condition:
    holds: int
    delay: int | None = None


@dataclass(frozen=True)
class Intervention:
    """One of the events that a statement stands for. `binding` has the values of its indices."""

    event: Event
    trigger: Timetable | Period | Condition
    steps: tuple[Step, ...]
    binding: Binding = field(default_factory=dict, compare=False)


@dataclass(frozen=True)
class Diffusion:
    noise: Noise
    process: str
    state: int
    sign: int
    coefficient: int


@dataclass(frozen=True, eq=False)
class Network:
    """`members` has the node of each member of every family but the params. `initials` goes with the states.

    `missing` names the params without a value that a run would need. A `rigid` network has the same structure
    whatever its params are. `end` is None where the model has no `time`.
    """

    spec: Spec
    nodes: tuple[Node, ...]
    constants: Constants
    members: Mapping[str, Mapping[Member, int]]
    initials: tuple[Initial, ...]
    transitions: tuple[Transition, ...]
    interventions: tuple[Intervention, ...]
    phase_steps: tuple[Step, ...]
    diffusions: tuple[Diffusion, ...]
    start: float
    end: float | None
    missing: frozenset[str]
    rigid: bool
    scenario: str | None = None
    settings: tuple[str, ...] = ()
    # The settings that applied before the scenario.
    earlier: tuple[Source, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def time(self) -> int:
        return len(self.initials)

    def state(self, node: int) -> State:
        state = self.nodes[node]
        assert isinstance(state, State)
        return state

    @property
    def compartments(self) -> list[int]:
        return [node for node in range(self.time) if self.nodes[node].is_compartment]  # type: ignore[union-attr]

    @property
    def flowing(self) -> list[int]:
        """The states that have a derivative: the compartments, and the vars with an equation."""
        equations = (transition for transition in self.transitions if transition.arrow.is_equation)
        return sorted(set(self.compartments).union(*(equation.outcomes[0].products for equation in equations)))

    @property
    def steps(self) -> list[Step]:
        """The steps of all phases and events."""
        return [*self.phase_steps, *(step for event in self.interventions for step in event.steps)]

    @property
    def periods(self) -> list[int]:
        """The node of the period of each `every`."""
        return [event.trigger.length for event in self.interventions if isinstance(event.trigger, Period)]

    @property
    def delays(self) -> list[int]:
        """The node of each `after`."""
        conditions = (event.trigger for event in self.interventions if isinstance(event.trigger, Condition))
        return [condition.delay for condition in conditions if condition.delay is not None]

    @cached_property
    def history(self) -> tuple[int, ...]:
        """The lags and the integrals."""
        return tuple(index for index, node in enumerate(self.nodes) if type(node) in (Lag, Integral))

    def constant(self, node: int | None) -> float | None:
        """The node's value, if it is known before a run."""
        found = None if node is None else self.nodes[node]
        return found.value if isinstance(found, Constant) else None

    def exits(self) -> dict[int, list[Transition]]:
        """The timed arrows out of each compartment that has any, in file order."""
        exits: dict[int, list[Transition]] = {}
        for transition in self.transitions:
            if transition.arrow.timed:
                exits.setdefault(next(iter(transition.reactants)), []).append(transition)
        return exits

    def needs(self, roots: Iterable[int], stop: Callable[[int], bool] = lambda _: False) -> list[int]:
        """The roots and all nodes that they depend on, operands first. The search does not go below a `stop` node."""
        seen = set(roots)
        pending = list(seen)
        while pending:
            node = pending.pop()
            if not seen.issuperset(operands := self.nodes[node].operands) and not stop(node):
                fresh = set(operands) - seen
                seen |= fresh
                pending += fresh
        return sorted(seen)

    def describe(self, transition: Transition) -> str:
        """The transition's own members, as in `S[child] -> I[child]`."""

        def side(copies: Mapping[int, int]) -> str:
            return " + ".join(f"{f'{n} ' * (n > 1)}{self.state(state).name}" for state, n in copies.items()) or "0"

        targets = " or ".join(side(outcome.products) for outcome in transition.outcomes)
        return f"{side(transition.reactants)} -> {targets}"
