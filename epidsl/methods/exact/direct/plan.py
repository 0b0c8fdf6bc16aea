"""Straight-line code for a small network whose rates depend on the state alone."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, get_args

from epidsl.ir.backends import source as printer
from epidsl.ir.backends.source import Lines, as_tuple, function
from epidsl.methods.exact.direct.kernel.lanes import FIRST_STATE, LANES
from epidsl.methods.exact.direct.kernel.loop import FEW_CHANNELS
from epidsl.model import network as net
from epidsl.model.evaluate import apply
from epidsl.model.history import integrals, read_by_dynamics
from epidsl.model.usage import reads_of

_MOST_CHANNELS = 32
_MOST_STATES = 32
_MOST_NODES = 200
_MOST_OPERANDS = 600
_MOST_COPIES = 4

_Style = Literal["careful", "quick", "lanes"]


@dataclass(frozen=True)
class DirectPlan:
    """`slots` has the nodes that the kernel keeps, in its order: the states, then the counts of firings.

    `origins` has the node of each constant, and whether that is a branch's probability, which is cut off at 0.
    `coefficients` are the constants that are a whole rate of mass action. The lanes take it that none is below 0.
    """

    source: str
    lanes_source: str
    slots: tuple[int, ...]
    origins: tuple[tuple[int, bool], ...]
    coefficients: tuple[int, ...]
    initial: tuple[float, ...] = ()
    constants: tuple[float, ...] = ()

    def bind(self, network: net.Network) -> "DirectPlan":
        initial = [network.constant(state.value) or 0.0 for state in network.initials]
        initial += [0.0] * (len(self.slots) - len(initial))
        numbers = [(network.constant(node) or 0.0, is_share) for node, is_share in self.origins]
        constants = tuple(max(number, 0.0) if is_share else number for number, is_share in numbers)
        return replace(self, initial=tuple(initial), constants=constants)


def suits(network: net.Network) -> bool:
    """Whether this method can run the network. No param's value decides it, so `--set` never compiles anew."""
    spec, transitions = network.spec, network.transitions
    if not network.rigid or spec.events or not transitions or any(arrow.timed for arrow in spec.arrows):
        return False
    if integrals(network) or read_by_dynamics(network):
        return False
    declared = [family.assignment for family in spec.of_kind("compartment", "var") if family.assignment]
    formulas = [formula for assignment in (*declared, *spec.inits) for formula in assignment.formulas()]
    formulas += [branch.probability for arrow in spec.arrows for branch in arrow.branches]
    if any(reads_of(formula.expr, spec.reads) for formula in formulas):
        return False
    needed = network.needs(transition.value for transition in transitions)
    return (
        network.time not in needed
        and len(needed) <= _MOST_NODES
        and not any(isinstance(network.nodes[node], net.WeightedSum) for node in needed)
        and sum(len(network.nodes[node].operands) for node in needed) <= _MOST_OPERANDS
        and len(_slots(network)) <= _MOST_STATES
        and sum(len(transition.outcomes) for transition in transitions) <= _MOST_CHANNELS
        and all(copies <= _MOST_COPIES for transition in transitions for copies in transition.reactants.values())
    )


def _slots(network: net.Network) -> list[int]:
    return [index for index, node in enumerate(network.nodes) if isinstance(node, net.State | net.Firings)]


def plan(network: net.Network) -> DirectPlan:
    slots = _slots(network)
    careful, quick, in_lanes = (_Rates(network, slots, style) for style in get_args(_Style))
    state = [f"x{slot}" for slot in range(len(slots))]
    constants = [f"c{k}" for k in range(len(quick.constants))]
    unpack = [f"{as_tuple(state)} = state", f"{as_tuple(constants)} = constants"]
    deltas = changes_of(network, slots)
    changing = [slot for slot, row in enumerate(deltas) if any(row)]
    head = [
        "from math import copysign",
        "",
        "import numpy as np",
        "",
        "from epidsl.ir.forms import scalars",
        "from epidsl.methods.exact.direct.kernel import loop as direct, lanes",
        "from epidsl.runtime.jit import entry, hot",
        "",
        *(f"# x{slot}: {_describe(network.nodes[node])}" for slot, node in enumerate(slots)),
    ]
    few = len(quick.channels) <= FEW_CHANNELS
    changes = _by_sides(deltas) if few else _by_table(deltas)
    moves = [f"x{slot} += d{slot}" for slot in changing]
    lone = [
        *([] if few else ["", f"CHANGES = np.array({deltas}, np.float64)"]),
        *function("hot", "careful_rates(state, constants)", [*unpack, *careful.body()]),
        *function("hot", "rates(state, constants)", [*unpack, *quick.body()]),
        *function("hot", "fire(state, sums, mark)", [unpack[0], *changes, *moves, f"return {as_tuple(state)}"]),
        *function(
            "hot", "load(values, constants)", [f"return {_items('values', state)}, {_items('constants', constants)}"]
        ),
        *function("hot", "store(values, state)", [f"{_items('values', state)} = state"]),
        *function(
            "entry(lanes.LaneRuns)", "advance(run)", ["direct.advance(run, load, store, rates, careful_rates, fire)"]
        ),
    ]
    cells = [f"cells[{FIRST_STATE + row * LANES} + lane]" for row in range(len(state) + len(constants))]
    moves = [f"{cells[slot]} += d{slot} if goes else 0.0" for slot in changing]
    many = [
        *function("hot", "rates(state, constants)", [*unpack, *in_lanes.body()]),
        *function("hot", "fire(cells, lane, goes, sums, mark)", [*_by_sides(deltas), *moves]),
        *function(
            "hot", "load(cells, lane)", [f"return {as_tuple(cells[: len(state)])}, {as_tuple(cells[len(state) :])}"]
        ),
        *function("entry(lanes.LaneRuns)", "advance(run)", ["lanes.advance(run, load, rates, fire)"]),
    ]
    sources = printer.module(head + lone), printer.module(head + many)
    coefficients = tuple(constants.index(name) for name in quick.coefficients)
    return DirectPlan(*sources, tuple(slots), tuple(quick.constants), coefficients)


def _items(array: str, names: list[str]) -> str:
    return as_tuple([f"{array}[{k}]" for k in range(len(names))])


def _describe(node: net.Node) -> str:
    return printer.printable(node.name if isinstance(node, net.State | net.Firings) else "")


class _Rates:
    """The code for the rate of each channel. An arrow with branches is one channel for each.

    All styles give the same numbers where they find the rates valid. Only the careful one never rejects valid rates.
    """

    def __init__(self, network: net.Network, slots: list[int], style: _Style) -> None:
        self.code = Lines("scalars", plain=style == "quick")
        self.constants: list[tuple[int, bool]] = []
        self.channels: list[str] = []
        self.coefficients: list[str] = []
        self._network, self._style = network, style
        self._names = {node: f"x{slot}" for slot, node in enumerate(slots)}
        self._to_check: list[str] = []
        for transition in network.transitions:
            self.code.lines.append(printer.comment(transition.arrow.span))
            # Counts times a constant have the sign of the constant, and vanish with a reactant.
            trusted = (
                style != "careful"
                and transition.arrow.kind == "mass action"
                and isinstance(network.nodes[transition.value], net.Constant)
            )
            rate = self._rate(transition, trusted)
            channels = [
                rate if share is None else self.code.assign(f"{rate} * {self._constant(share, is_share=True)}")
                for share in (outcome.probability for outcome in transition.outcomes)
            ]
            self.channels += channels
            if trusted:
                self.coefficients.append(self._value(transition.value))
            else:
                self._to_check += channels

    def body(self) -> list[str]:
        sums = [self.channels[0]]
        for rate in self.channels[1:]:
            sums.append(self.code.assign(f"{sums[-1]} + {rate}"))
        to_check = [*dict.fromkeys(self.coefficients if self._style == "quick" else ()), *self._to_check]
        least = f"min(0.0, {', '.join(to_check)})" if to_check else "0.0"
        return [*self.code.lines, f"return {as_tuple(sums)}, {least}"]

    def _constant(self, index: int, is_share: bool = False) -> str:
        self.constants.append((index, is_share))
        return f"c{len(self.constants) - 1}"

    def _value(self, index: int) -> str:
        if index not in self._names:
            node = self._network.nodes[index]
            operands = [self._value(operand) for operand in node.operands]
            if isinstance(node, net.Computed):
                self._names[index] = apply(node.shape, self.code, operands)
            elif isinstance(node, net.Sum):
                self._names[index] = self.code.assign(" + ".join(operands) or "0.0")
            else:
                self._names[index] = self._constant(index)
        return self._names[index]

    def _rate(self, transition: net.Transition, trusted: bool) -> str:
        factors, present = [self._value(transition.value)], []
        for state, copies in transition.reactants.items():
            name = self._names[state]
            present.append(f"({name} >= {copies}.0)")
            if transition.arrow.kind == "mass action":
                factors += [name, *(f"(({name} - {taken}.0) / {taken + 1}.0)" for taken in range(1, copies))]
        product = self.code.assign(" * ".join(factors)) if len(factors) > 1 else factors[0]
        if not present or trusted or (len(factors) > 1 and self._style == "quick"):
            return product
        return self.code.assign(f"{product} if {' & '.join(present)} else 0.0")


def changes_of(network: net.Network, slots: list[int]) -> list[list[int]]:
    """For each slot, what each channel adds to it."""
    channels = [(arrow.counters, arrow.change(outcome)) for arrow in network.transitions for outcome in arrow.outcomes]
    return [
        [change.get(node, 0) + (network.nodes[node] in counters) for counters, change in channels] for node in slots
    ]


def _by_sides(deltas: list[list[int]]) -> list[str]:
    """The lines that give each slot's change.

    A change starts midway between the first channel's and the last's. Each running sum then adds or takes half the
    difference between its two channels, by the side that the mark is on. A branch instead could not be predicted.
    """
    lines = []
    for slot, row in enumerate(deltas):
        terms = [
            f"{'+' if following > delta else '-'} copysign({abs(following - delta) / 2}, mark - sums[{channel}])"
            for channel, (delta, following) in enumerate(pairwise(row))
            if delta != following
        ]
        middle = (row[0] + row[-1]) / 2
        lines += [f"d{slot} = {' '.join([str(middle)] * bool(middle) + terms)}"] if any(row) else []
    return lines


def _by_table(deltas: list[list[int]]) -> list[str]:
    """Counts the running sums that the mark has passed, and looks the change up. A lone run has no use for vectors."""
    passed = " + ".join(f"np.uint64(sums[{channel}] <= mark)" for channel in range(len(deltas[0]) - 1))
    changes = [f"d{slot} = CHANGES[{slot}, channel]" for slot, row in enumerate(deltas) if any(row)]
    return [f"channel = {passed}", *changes]
