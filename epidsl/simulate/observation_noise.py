"""The columns of `data` lines, drawn once the runs are over, so that they cannot change a path."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.distributions.record import COUNT
from epidsl.distributions.table import DISTRIBUTIONS, TRUNCATED, Form
from epidsl.methods import faults
from epidsl.methods.job import Watcher, Worker
from epidsl.methods.table import METHODS
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.model.sides import live_needs
from epidsl.results.ensemble import Floats
from epidsl.runtime import cache
from epidsl.runtime.block import Counts
from epidsl.runtime.random.draws import MOST_TERMS, Draws
from epidsl.simulate.outputs import Outputs
from epidsl.simulate.windows import inputs_of

_KERNEL = """\
from epidsl.runtime.random import draws
from epidsl.runtime.jit import entry


@entry(draws.Draws)
def draw_all(run):
    draws.draw_all(run)
"""


class ObservationNoise:
    """Each distribution has its own random stream in each run, so a column is the same whichever others are kept."""

    def __init__(self, network: net.Network, outputs: Outputs, method: str, seed: int, watcher: Watcher) -> None:
        self._network, self._outputs, self._seed = network, outputs, seed
        self._fractional = not METHODS[method].counts_individuals
        self._read = {*outputs.recorded, *inputs_of(network, outputs.drawn)}
        self._kernel = cache.load(_KERNEL, watcher.compiling)
        members = [node for family in network.spec.of_kind("data") for node in network.members[family.name].values()]
        needed = (index for node in members for index in network.needs([node]))
        draws = dict.fromkeys(index for index in needed if isinstance(network.nodes[index], net.Draw))
        self._keys = {
            node: np.random.SeedSequence(seed, spawn_key=[number]).generate_state(3, np.uint64).view(np.int64)
            for number, node in enumerate(draws)
        }

    def appended(self, recorded: Floats, numbers: Counts, constants: Mapping[int, Floats]) -> Floats:
        """What the runs with these numbers recorded, and then the draws. `constants` differ from run to run."""
        network, outputs = self._network, self._outputs
        kept, windows = len(outputs.recorded), outputs.windows
        whole = np.zeros((len(numbers), len(windows.grid), kept + len(outputs.drawn)))
        whole[:, :, :kept] = recorded[:, : len(windows.grid)]
        known = outputs.known(whole, self._read) | dict(constants)
        live = set(live_needs(network, outputs.columns, constants))
        for column, node in enumerate(outputs.drawn, kept):
            known = on_states(network, network.nodes[node].operands, known)
            drawn = self._draw(node, known, numbers) if node in live else np.zeros(1)
            known[node] = whole[:, windows.rows, column] = drawn
        return whole

    def _draw(self, node: int, known: Mapping[int, Floats], numbers: Counts) -> Floats:
        distribution, times = self._network.nodes[node], self._outputs.times
        assert isinstance(distribution, net.Draw)
        width, drawn = len(distribution.operands), np.empty((len(numbers), len(times)))
        arguments = np.empty((*drawn.shape, width))
        for column, operand in enumerate(distribution.operands):
            arguments[:, :, column] = known[operand]
        if self._fractional:
            self._correct(distribution, arguments)
        if distribution.form & TRUNCATED and (arguments[:, :, 0] == 1).all():
            # Inversion reaches a range that rejection would take too long to hit.
            from epidsl.distributions import numeric

            levels = self._sampled(node, Form.UNIFORM, np.tile([1.0, 1e-16, 1.0], (*drawn.shape, 1)), numbers)
            drawn[:] = numeric.quantile(distribution.form, levels, list(np.moveaxis(arguments[:, :, 1:], 2, 0)))
        else:
            drawn = self._sampled(node, distribution.form, arguments, numbers)
        if np.isnan(drawn).any():
            # A positive distribution whose mean is 0 gives 0. An incidence is 0 at the first time.
            copies, *given = np.moveaxis(arguments, 2, 0)
            drawn[(DISTRIBUTIONS[distribution.form].degenerate_value(given) == 0) & (copies >= 0)] = 0.0
        failed = np.isnan(drawn)
        for column in self._columns_of(node) if failed.any() else ():
            failed &= ~np.isnan(known[column])
        if failed.any():
            row, time = np.argwhere(failed)[0]
            state = {recorded: known[recorded][row, time] for recorded in self._outputs.recorded}
            moment = faults.Moment(self._network, times[time], state)
            found = faults.bad_draw(moment, distribution, arguments[row, time].tolist(), MOST_TERMS)
            raise RunError([replace(found, fix=f"{found.fix}\nthis was run {numbers[row]} with seed {self._seed}")])
        return drawn

    def _sampled(self, node: int, form: Form, arguments: Floats, numbers: Counts) -> Floats:
        drawn, width = np.empty(arguments.shape[:2]), arguments.shape[2]
        run = Draws(key=self._keys[node], form=form, numbers=numbers, times=self._outputs.times, arguments=arguments)
        run.operands, run.values, run.output = np.arange(width), np.zeros(width), drawn
        self._kernel.draw_all(run)
        return drawn

    def _columns_of(self, node: int) -> list[int]:
        """The columns of the data file that a draw reads. Where one is missing, so is the draw."""
        return [index for index in self._network.needs([node]) if isinstance(self._network.nodes[index], net.Column)]

    def _correct(self, distribution: net.Draw, arguments: Floats) -> None:
        """Where counts are real numbers, an argument that must be whole is rounded, and a solver's error is undone."""
        copies, *given = distribution.operands
        operands = [(copies, COUNT), *DISTRIBUTIONS[distribution.form].with_domains(given)]
        for index, (operand, domain) in enumerate(operands):
            if self._network.constant(operand) is None:
                arguments[:, :, index] = domain.corrected(arguments[:, :, index])


@dataclass(frozen=True)
class DrawingWorker:
    inner: Worker
    noise: ObservationNoise

    @property
    def progress(self) -> float:
        return self.inner.progress

    def simulate(self, first: int, last: int, wanted: Callable[[], bool]) -> tuple[Floats, Counts]:
        recorded, events = self.inner.simulate(first, last, wanted)
        return self.noise.appended(recorded, np.arange(first, last), {}), events


class SharedSolution:
    """A deterministic method's one solution, as that of every run. Threads share it."""

    def __init__(self, solver: Worker) -> None:
        self._solver, self._lock = solver, threading.Lock()
        self._path: tuple[Floats, Counts] | RunError | None = None

    @property
    def progress(self) -> float:
        return 0.0

    def simulate(self, first: int, last: int, wanted: Callable[[], bool]) -> tuple[Floats, Counts]:
        with self._lock:
            path = self._path or self._solve(wanted)
        if isinstance(path, RunError):
            raise path
        return path[0].repeat(last - first, axis=0), path[1].repeat(last - first)

    def _solve(self, wanted: Callable[[], bool]) -> tuple[Floats, Counts] | RunError:
        try:
            path = self._solver.simulate(0, 1, wanted)
        except RunError as fault:
            self._path = fault
            return fault
        self._path = path if wanted() else None
        return path
