"""States a model as a problem for the proofs, and tells what in it they do not cover."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import sympy
from sympy import Expr, Symbol

from epidsl.analysis.context import Context
from epidsl.analysis.next_generation.terms import passages_of
from epidsl.analysis.noise.bounds import unfrozen_system
from epidsl.analysis.program import value_of
from epidsl.analysis.theorem_findings import Bound
from epidsl.analysis.theorems.exact import Problem
from epidsl.analysis.theorems.sampling import Sampler
from epidsl.model import network as net
from epidsl.model.together import as_written
from epidsl.symbolic.changing import Changing
from epidsl.symbolic.steps import Difference


def problem_of(context: Context, network: net.Network) -> Problem | None:
    """The equations at all times, where they change. None if that is not known."""
    system, infection = context.system, context.model.infection
    equations = system.equations
    if reads_history(network) or (equations.discrete and (system.changing or equations.exits)):
        return None
    if system.changing:
        if not context.has_values:
            return None
        changing = Changing(network)
        unfrozen = unfrozen_system(system, changing)
        ranges = {
            key: ends for key, ends in changing.ranges.items() if any(f.rate.has(key) for f in unfrozen.equations.flows)
        }
        known = {key: (low, high) for key, (low, high) in ranges.items() if low <= high}
        ranges = {key: known.get(key, (-math.inf, math.inf)) for key in ranges}
        return None if unfrozen.missing else Problem(replace(unfrozen, sinks=()), unfrozen.values, ranges=ranges)
    problem = Problem(system, context.values, infection.compartments, infection.losses, infection.healthy.initial)
    if isinstance(equations, Difference):
        unsteady, signals = equations.unsteady
        lengths = {key: equations.windows[key].last - equations.windows[key].first + 1 for key in signals}
        windows = {key: lengths[key] * signal for key, signal in signals.items()}
        return replace(problem, system=replace(system, equations=unsteady), windows=windows)
    if equations.stays:
        rates = context.exit_rates(context.snapshot.initial)
        steady = [stay for stay in equations.stays if not stay.hazard.has(*system.live, *rates)]
        exit_rates = {way.flux: rates[way.flux] for stay in steady for way in stay.exits}
        return replace(problem, exit_rates=exit_rates, error=100 * max(law.error for law in context.snapshot.laws))
    return problem if any(jumps(network, system.at)) else _with_remainders(problem)


def reads_history(network: net.Network) -> bool:
    """Whether the dynamics read a lag or the like, which the frozen equations replace by something simpler."""
    values = [arrow.value for arrow in network.transitions] + [step.amount for step in network.phase_steps]
    values += [
        way.probability for arrow in network.transitions for way in arrow.outcomes if way.probability is not None
    ]
    values += [step.amount for event in network.interventions for step in event.steps]
    return any(isinstance(network.nodes[k], net.Lag | net.Integral | net.Reproduction) for k in network.needs(values))


def _with_remainders(problem: Problem) -> Problem:
    """Gives a compartment to the susceptible who are written as a remainder, such as N - E - I - R."""
    equations, remainders = problem.system.equations, dict[Expr, Symbol]()
    corrections: dict[Symbol, dict[Symbol, Expr]] = {}
    for passage in passages_of(equations, problem.values):
        read = [name for name in equations.compartments if passage.remainder.has(name)]
        slopes = [passage.remainder.diff(name) for name in read]
        if not read or passage.flow.gives.keys().isdisjoint(problem.infected) or any(s.has(*read) for s in slopes):
            continue
        count = sympy.expand(passage.remainder / -slopes[0])
        if (value_of(count.xreplace(problem.system.initial), problem.values) or 0) < 0:
            continue
        name = remainders.setdefault(count, Symbol(f"remainder {len(remainders) + 1}"))
        own = corrections.setdefault(name, {})
        for state, change in passage.flow.change.items():
            own[state] = own.get(state, 0) + change * passage.flow.rate * (-slopes[0] * name - passage.remainder)
    return replace(problem, remainders={name: count for count, name in remainders.items()}, corrections=corrections)


def jumps(network: net.Network, at: float, with_periodic: bool = False) -> Iterator[net.Step]:
    """The actions of events that may change a count from `at` on. An `every` is among them only `with_periodic`."""
    for event in network.interventions:
        trigger = event.trigger
        if isinstance(trigger, net.Timetable) and max(trigger.times, default=-math.inf) < at:
            continue
        if isinstance(trigger, net.Period) and (trigger.last < at or not with_periodic):
            continue
        steps = as_written(network, event.steps)
        yield from (step for step in steps if step.source in network.flowing or step.target in network.flowing)


def surviving(
    bound: Bound, network: net.Network, steps: list[net.Step], values: Mapping[Symbol, float]
) -> Bound | None:
    """The bound, if none of these actions can raise its sum. One that lowers it leaves it no limit."""

    def weight(state: int | None) -> float:
        name = None if state is None else Symbol(network.state(state).name)
        return value_of(bound.weights.get(name, sympy.S.Zero), values) or 0.0

    changes = [weight(step.target) - weight(step.source) for step in steps]
    if max(changes, default=0) > 0:
        return None
    weaker = {"conserved": "decreasing", "limit": "attracting"}
    return replace(bound, trend=weaker.get(bound.trend, bound.trend)) if any(changes) else bound  # type: ignore[arg-type]


def is_markov_jump_model(network: net.Network, problem: Problem) -> bool:
    """Whether the equations give the mean change of the stochastic model at each state, from a fixed start."""
    equations = problem.system.equations
    is_phased = isinstance(equations, Difference) and len(equations.stages) > 1
    in_pairs = any(copies > 1 for arrow in network.transitions for copies in arrow.reactants.values())
    nodes = network.needs(
        [*(start.value for start in network.initials), *(a.value for a in network.transitions if not a.arrow.timed)]
    )
    is_drawn = any(isinstance(network.nodes[node], net.Draw) for node in nodes)
    has_equations = any(flow.bare for flow in equations.flows) or network.diffusions
    return not (is_phased or in_pairs or is_drawn or has_equations or any(jumps(network, problem.system.at, True)))


def sampler_of(problem: Problem, typical: list[dict[Symbol, float]]) -> Sampler:
    equations = problem.system.equations
    free = dict.fromkeys((*(way.flux for way in equations.all_exits), *problem.windows), (0.0, math.inf))
    return Sampler(equations, problem.values, {**free, **problem.ranges}, typical)
