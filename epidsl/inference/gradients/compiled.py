"""Puts a log density together from its priors, its solver and its rows, and calls the machine code."""

import ctypes
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epidsl.distributions import formulas
from epidsl.inference.gradients.discrete import DiscreteAdjoint
from epidsl.inference.gradients.kernel.density import Density, Verdict
from epidsl.inference.gradients.ode import OdeAdjoint
from epidsl.inference.gradients.program import DensityProgram, NodeLowering, NotCompiled
from epidsl.inference.observations import Observations, arguments_of, draws_of, windows_of
from epidsl.inference.unknowns import Priors
from epidsl.ir.backends import table
from epidsl.ir.program import Stage
from epidsl.ir.traced import Traced
from epidsl.methods.job import Job, Watcher
from epidsl.methods.ode.solver import load
from epidsl.model import network as net
from epidsl.model.template import origin_of
from epidsl.runtime.block import Counts
from epidsl.simulate.windows import inputs_of, recorded_for

_SOURCE = """\
from numba import float64, types

from epidsl.inference.gradients.kernel.density import Density, evaluate
from epidsl.runtime.jit import callback


@callback(float64(types.CPointer(float64), types.CPointer(float64), Density._numba_type_))
def density(values, gradient, workspace):
    return evaluate(values, gradient, workspace)
"""
_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


@dataclass(frozen=True)
class _Output:
    """The index of a recorded value, less another. The index -1 stands for 0."""

    minuend: int = -1
    subtrahend: int = -1

    def __sub__(self, other: Any) -> "_Output":
        return _Output(self.minuend, other.minuend if other else -1)


class Workspace:
    """The memory in which one thread computes the density."""

    def __init__(self, density: Density, solver_blocks: Sequence[Any]) -> None:
        self.density, self.solver_blocks, self.address = density, solver_blocks, density._address
        density.tables, density.run, density.tape = (block._address for block in solver_blocks[:3])
        self.values, self.gradient = np.zeros(len(density.point)), np.zeros(len(density.point))
        self.arguments = self.values.ctypes.data, self.gradient.ctypes.data, self.address


class MachineDensity:
    """The function at `address` is that of `inference.density.CompiledDensity`. Raises `NotCompiled`.

    `network` has been bound from a template. `low` and `high` are the ranges of the parameters.
    """

    def __init__(self, network: net.Network, priors: Priors, seen: Observations, watcher: Watcher) -> None:
        template, point = origin_of(network)
        if template is None:
            raise NotCompiled("parameters that decide its structure")
        program = DensityProgram(template, point)
        for holds, registers in template.checks:
            program.is_valid &= holds(*program.of_template(registers))
        self.low, self.high = np.full(len(point), -math.inf), np.full(len(point), math.inf)
        self._density, self._local, self._rtol = Density(), threading.local(), seen.rtol
        try:
            _add_priors(program, priors)
            job, inputs, total = self._plan_rows(program, network, seen, watcher)
        except formulas.NoFormula:
            raise NotCompiled("a distribution") from None
        self._solver = DiscreteAdjoint(program, job) if network.spec.discrete else OdeAdjoint(program, job)
        self.accuracy = self._solver.accuracy
        self.has_jumps = self._solver.has_jumps or program.has_jumps()
        density, self._inputs = self._density, len(inputs)
        row, density.table = program.routine(density.rows, inputs, [total], [(total, program.literal(1.0))])
        prepare, prepare_adjoint, self._constants = program.preparation()
        self._routines = row, prepare, prepare_adjoint
        density.row, density.prepare, density.prepare_adjoint = (routine.address for routine in self._routines)
        density.generated = load(table.values_source(), watcher).value.address
        density.solve, density.solve_adjoint = (
            self._solver.kernel.solve.address,
            self._solver.kernel.solve_adjoint.address,
        )
        self.address: int = load(_SOURCE, watcher).density.address
        self._function = _FUNCTION(self.address)
        self.log_likelihood(np.array(point))
        self._solver.settle(self._own.solver_blocks)

    def _plan_rows(
        self, program: DensityProgram, network: net.Network, seen: Observations, watcher: Watcher
    ) -> tuple[Job, list[int], int]:
        """Gives the solve that the data need, and the registers of a row's inputs and of its log-likelihood."""
        series, roots, density = seen.series, arguments_of(network), self._density
        windows, recorded = windows_of(network, series), recorded_for(network, roots)
        grid, columns = np.union1d([network.start], windows.grid), {node: at for at, node in enumerate(recorded)}
        self._outputs, density.rows = len(grid) * len(recorded), len(series.times)

        def read(node: int, rows: Counts) -> Any:
            indices = (rows + len(grid) - len(windows.grid)) * len(recorded) + columns[node]
            return np.array(list(map(_Output, indices.tolist())), object)

        known = windows.known(inputs_of(network, roots), read)
        solved = {node: values for node, values in known.items() if values.dtype == object}
        registers = {
            node: program.input(Stage.STATE) if node in solved else program.column(known[node]) for node in known
        }
        outputs = [output or _Output() for row in zip(*solved.values(), strict=True) for output in row]
        density.minuends = [output.minuend % (self._outputs + 1) for output in outputs]
        density.subtrahends = [output.subtrahend % (self._outputs + 1) for output in outputs]
        lower, terms = NodeLowering(program, network, registers, series.times, is_strict=True), []
        for draw, values in zip(draws_of(network).values(), series.values, strict=True):
            arguments, is_seen = [Traced(program, lower(node)) for node in draw.operands[1:]], ~np.isnan(values)
            term = formulas.log_density(draw.form, Traced(program, program.column(np.nan_to_num(values))), arguments)
            terms.append(
                (term if is_seen.all() else Traced(program, program.column(is_seen)).choose(term, 0.0)).register
            )
        job = Job(network, grid, recorded, 0, 1, watcher, seen.rtol, seen.atol)
        return job, [registers[node] for node in solved], program.total(terms)

    def workspace(self, fallback: int = 0, rtol: float | None = None) -> Workspace:
        """`fallback` is called where the machine code is undecided. `rtol` applies unless the user has given one."""
        density, size = self._density.copy(), len(self.low)
        density.low, density.high, density.with_priors, density.with_gradient = self.low, self.high, 1, 1
        density.fallback = fallback
        lengths = {"point": size, "gradient": size, "inputs": self._inputs, "results": self._inputs + 1}
        lengths |= dict.fromkeys(("constants", "constant_adjoints"), self._constants)
        lengths |= dict.fromkeys(("output", "output_adjoints"), self._outputs + 1)
        for name, length in lengths.items():
            setattr(density, name, np.zeros(length))
        return Workspace(density, self._solver.blocks(density.output, self._rtol or rtol))

    @property
    def _own(self) -> Workspace:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = self.workspace()
        return self._local.workspace

    def _evaluate(self, point: np.ndarray, with_priors: bool, with_gradient: bool) -> float | None:
        own = self._own
        own.values[:], own.density.with_priors, own.density.with_gradient = point, with_priors, with_gradient
        value = self._function(*own.arguments)
        return None if own.density.verdict == Verdict.UNDECIDED else value

    def log_likelihood(self, point: np.ndarray) -> float | None:
        """NaN where the model makes no sense. Here and below, None means that the general solver must be asked."""
        value = self._evaluate(point, with_priors=False, with_gradient=False)
        return math.nan if self._own.density.verdict == Verdict.INVALID else value

    def value(self, point: np.ndarray) -> float | None:
        return self._evaluate(point, with_priors=True, with_gradient=False)

    def with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray] | None:
        if (value := self._evaluate(point, with_priors=True, with_gradient=True)) is None:
            return None
        return value, self._own.gradient.copy() if value > -math.inf else np.zeros(len(point))


def _add_priors(program: DensityProgram, priors: Priors) -> None:
    source = priors.parameters.program
    for form, registers in priors.distributions:
        value, *arguments = values = program.traced(source, registers)
        program.modelled += [each.register for each in values]
        program.prior += formulas.log_density(form, value, arguments)
    for registers in priors.ranges:
        value, low, high = program.traced(source, registers)
        program.prior += ((value < low) | (value > high)).choose(-math.inf, 0.0)
