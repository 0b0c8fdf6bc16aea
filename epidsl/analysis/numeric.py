"""Finds equilibria, their stability and R0 numerically. A system is built once, for any values of the parameters."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from sympy import Symbol

from epidsl.analysis.dynamics import Dynamics, Steady
from epidsl.analysis.findings import Kind
from epidsl.analysis.next_generation.infection import find_infection
from epidsl.analysis.next_generation.matrices import Generations, NextGeneration, strains_of
from epidsl.analysis.program import Evaluator, Floats, jacobian_of
from epidsl.analysis.search.homotopy import by_prevalence
from epidsl.analysis.search.newton import continuum, same_state, search, settle
from epidsl.analysis.search.sliding import Sliding, SwitchSurface, surfaces_of
from epidsl.analysis.spectrum.eigenvalues import Spectrum, spectrum
from epidsl.analysis.spectrum.multipliers import Lookback
from epidsl.diagnostics.collector import listing, suggest
from epidsl.diagnostics.errors import ModelError
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.model.network import Network
from epidsl.symbolic.steps import Difference
from epidsl.symbolic.system import System, freeze

MOST_COMPARTMENTS = 1500


def frozen(network: Network, at: float | None, infections: Sequence[str] = (), keep_time: bool = False) -> System:
    """`infections` are the labels of the new infections. Raises `ModelError` if it cannot be analysed."""
    check_size(network)
    system = freeze(network, at, keep_time)
    return replace(system, infections=_labelled(network, system, infections)) if infections else system


def check_size(network: Network) -> None:
    size = len(network.flowing)
    if not 0 < size <= MOST_COMPARTMENTS:
        message = f"stability needs from 1 to {MOST_COMPARTMENTS:,} compartments, and the model has {size:,}"
        raise ModelError([Diagnostic("E1004", message, None, "analyse it with smaller indices, or one group alone")])


def _labelled(network: Network, system: System, labels: Sequence[str]) -> frozenset[Span]:
    arrows = [arrow for arrow in network.spec.arrows if arrow.label]
    known = {arrow.span: arrow.label.expr.name for arrow in arrows if arrow.label}
    infection = find_infection(system)
    entering = {
        way.flow.span for way in infection.passages if not way.flow.gives.keys().isdisjoint(infection.compartments)
    }
    for label in labels:
        spans = [span for span, name in known.items() if name == label]
        if not spans:
            fix = suggest(
                label, known.values(), "write a label before each arrow of infection, as in 'infection: S -> I @ …'"
            )
            raise ModelError([Diagnostic("E1022", f"no arrow has the label '{label}'", None, fix)])
        if entering.isdisjoint(spans):
            names = listing(infection.account.names, most=12) or "none"
            message = f"the arrows labelled '{label}' lead to no infected compartment; those are {names}"
            raise ModelError(
                [Diagnostic("E1022", message, spans[0], "name the arrows by which individuals are infected")]
            )
    return frozenset(span for span, name in known.items() if name in labels)


class NumericSystem:
    """A state is an array over `compartments`, which leaves out the pure sinks."""

    def __init__(self, model: Network | System, at: float | None = None) -> None:
        system = model if isinstance(model, System) else frozen(model, at)
        self.infection = find_infection(system)
        self.system = system = replace(system, kept=frozenset(self.infection.compartments))
        self.dynamics = Dynamics(system)
        self.delayed = system.delayed and Dynamics(replace(system.delayed, sinks=system.sinks))
        self.healthy = Dynamics(self.infection.healthy)
        self.healthy_params = self.infection.healthy.params_read()
        self.latest_healthy: tuple[tuple[float, ...], Floats | None] | None = None
        # If set, the uninfected counts from which Newton's method seeks the disease-free state at other values.
        self.anchor: Floats | None = None
        self.r0_name = "R0"
        self.generation = NextGeneration(system, self.infection)
        self.detours = Evaluator(self.infection.detours.values(), system.live)
        equations = system.equations
        self.lookback = (
            Lookback(system, equations) if isinstance(equations, Difference) and equations.has_memory else None
        )
        self.compartments = tuple(state.name for state in system.live)
        self.infected = [self.dynamics.index[state] for state in self.infection.compartments]
        self.uninfected = [self.dynamics.index[state] for state in self.infection.healthy.live]

    def at(self, changes: Mapping[str, float] | None = None) -> "Snapshot":
        """The system with the named parameters changed. Every parameter must then have a value."""
        return Snapshot(
            self, {**self.system.values, **{Symbol(name): value for name, value in (changes or {}).items()}}
        )

    @cached_property
    def typical(self) -> Generations:
        """F and V at generic values, where an entry is 0 only if it is always 0."""
        snapshot = Snapshot(self, self.system.typical_values())
        x = np.random.default_rng(0).uniform(0.5, 1, len(self.compartments))
        x *= max(snapshot.scale, 1.0) / len(x)
        x[self.infected] = 0
        return snapshot.generations(x)

    @cached_property
    def initial_generation(self) -> NextGeneration:
        return NextGeneration(self.system, self.infection, initially=True)

    @cached_property
    def incidence(self) -> Evaluator:
        return Evaluator([self.infection.incidence[state] for state in self.system.live], self.dynamics.variables)

    @cached_property
    def surfaces(self) -> tuple[list[SwitchSurface], bool]:
        """The switching surfaces on which an equilibrium may lie, and whether the list is complete."""
        return surfaces_of(self.system)

    @cached_property
    def strains(self) -> list[list[int]]:
        """The compartments of each strain, as indices among the infected."""
        return strains_of(self.typical) if self.infected else []


class Snapshot(Steady):
    """The system at one set of values. `residual`, `jacobian` and `polish` are those of `Steady`."""

    def __init__(self, model: NumericSystem, values: Mapping[Symbol, float]) -> None:
        super().__init__(model.dynamics, values)
        self.model = model
        self.compartments = model.compartments

    @cached_property
    def healthy(self) -> Steady:
        return Steady(self.model.healthy, self.values)

    def feasible(self, x: Floats) -> bool:
        return bool((x >= 0).all())

    def kind(self, x: Floats) -> Kind:
        infected = self.model.infected
        return "other" if not infected else "endemic" if x[infected].any() else "disease-free"

    def equilibria(self, starts: Iterable[Floats] = (), effort: float = 1.0) -> list[Floats]:
        """The feasible equilibria that the `starts` lead to or a search finds, the disease-free first.

        With no `effort` there is no search. One point stands for a continuum.
        """
        starts = list(starts)
        found = self._ordinary(starts, effort)
        for x in [state for surface in self._sliding for state in surface.equilibria([*starts, *found], effort)]:
            found += [] if any(same_state(x, known) for known in found) else [x]
        if not self.model.infected:
            return sorted(found, key=tuple)
        rows = self.model.infected
        return sorted(found, key=lambda x: (x[rows].any(), tuple(x[rows] == 0), x[rows].sum()))

    @cached_property
    def _sliding(self) -> list[Sliding]:
        return [Sliding(surface, self.values) for surface in self.model.surfaces[0]]

    def on_switch(self, x: Floats) -> Spectrum | None:
        """The stability of an equilibrium that lies on a switch of the rates. None for any other."""
        if not self._sliding or self.balances(x):
            return None
        return next((side.spectrum(state) for side in self._sliding if (state := side.weighted(x)) is not None), None)

    def _ordinary(self, starts: list[Floats], effort: float) -> list[Floats]:
        model = self.model
        if not model.infected:
            return search(self, starts, [], effort)
        guesses = [start[model.uninfected] for start in starts if self.kind(start) == "disease-free"]
        if self.disease_free is not None:
            guesses.insert(0, self.disease_free[model.uninfected])
        healthy = [self.embedded(state) for state in search(self.healthy, guesses, [], effort / 2)]
        free = [state for state in healthy if self.balances(state)]
        strains = [[model.infected[row] for row in strain] for strain in model.strains]
        seeded = [*starts, *(self._invaded(strains) if effort >= 1 else ())]
        guessed = self._by_prevalence(strains)
        return free + search(self, seeded, strains, effort, lambda x: self.kind(x) == "endemic" or not free, guessed)

    def _by_prevalence(self, strains: list[list[int]]) -> Iterator[Floats]:
        if self.disease_free is not None:
            incidence = self.model.incidence.bind(self.values)
            for strain in strains[:4]:
                yield from by_prevalence(self, self.disease_free, strain, lambda x: incidence(self.extended(x)))

    def _invaded(self, strains: list[list[int]]) -> list[Floats]:
        """The state that each strain reaches when it invades alone, if there are few strains."""
        ends = []
        for strain in strains if self.disease_free is not None and len(strains) <= 4 else ():
            start = np.array(self.disease_free)
            start[strain] = 1e-3 * (start.sum() or 1.0) / len(start)
            ends.append(settle(self, start))
        return [end for end in ends if end is not None]

    def embedded(self, uninfected: Floats) -> Floats:
        x = np.zeros(len(self.compartments))
        x[self.model.uninfected] = uninfected
        return x

    def continuum(self, x: Floats) -> int:
        """The dimension of the set of equilibria that `x` stands for."""
        if self.on_switch(x):
            return 0
        if self.kind(x) != "disease-free" or self.model.infection.imports:
            return continuum(self, x)
        shared = self.dynamics.totals[:, self.model.uninfected]
        released = len(self.model.healthy.totals) - (np.linalg.matrix_rank(shared) if shared.size else 0)
        return int(released) + continuum(self.healthy, x[self.model.uninfected])

    def spectrum(self, x: Floats) -> Spectrum:
        return self.on_switch(x) or self.roots(x, self.continuum(x))

    def roots(self, x: Floats, continuum: int) -> Spectrum:
        """The spectrum at an equilibrium that lies on no switch, and stands for a continuum of that dimension."""
        if not (delayed := self.model.delayed):
            return spectrum(self, x, continuum, self.model.lookback)
        system = self.model.system
        waiting = Evaluator([state * length for state, length in system.lags.values()], system.live).bind(self.values)
        zeros = continuum + len(self.dynamics.dependent) - len(delayed.dependent)
        return spectrum(Steady(delayed, self.values), np.append(x, waiting(x)), zeros, None)

    @cached_property
    def disease_free(self) -> Floats | None:
        """The equilibrium that R0 is taken at: where the initial state leads without infection or imports."""
        # Most params that are varied do not touch it.
        key, latest = tuple(self.values[param] for param in self.model.healthy_params), self.model.latest_healthy
        if latest is None or latest[0] != key:
            latest = self.model.latest_healthy = key, self._settled_healthy()
        return None if latest[1] is None else self.embedded(latest[1])

    def _settled_healthy(self) -> Floats | None:
        if not np.isfinite(self.healthy.initial).all():
            return None
        if self.model.anchor is not None and (found := self._stable_near(self.model.anchor)) is not None:
            return found
        found = settle(self.healthy, self.healthy.initial)
        if found is None or self.is_empty(self.embedded(found)):
            others = search(self.healthy, [], [], 0.25)
            found = next((state for state in others if not self.is_empty(self.embedded(state))), found)
        return found

    def _stable_near(self, start: Floats) -> Floats | None:
        """The stable state of the uninfected that continues `start`, if there is one with the same zeros."""
        found = self.healthy.polish(start, positive=True)
        if found is None or not found.any() or ((found > 0) != (start > 0)).any():
            return None
        jacobian = self.model.healthy.reduced(jacobian_of(self.healthy.drift, found))
        is_plain = np.isfinite(jacobian).all() and not self.healthy.laws and not self.model.system.equations.discrete
        return (
            found
            if is_plain and (np.linalg.eigvals(jacobian).real < -1e-10 * np.abs(jacobian).max(initial=0)).all()
            else None
        )

    def is_empty(self, x: Floats) -> bool:
        """Whether nobody is left to infect: all are in compartments that nobody leaves."""
        if self.model.infection.uncounted:
            return False
        flows = self.model.system.equations.flows
        leaving = {state for flow in flows for state in flow.change if flow.bare or state in flow.takes}
        rows = [row for row in self.model.uninfected if self.model.system.live[row] in leaving]
        return bool(rows) and not x[rows].any()

    def generations(self, x: Floats) -> Generations:
        return self.model.generation.at(self, self.values, x)

    @cached_property
    def radius(self) -> float | None:
        """The spectral radius of the next-generation matrix, or None without an inhabited disease-free state."""
        if not self.model.infected or self.disease_free is None or self.is_empty(self.disease_free):
            return None
        generations = self.generations(self.disease_free)
        return None if generations.fault else generations.radius
