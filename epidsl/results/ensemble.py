"""The arrays behind a result, as the package's own code reads them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from epidsl.io.times.calendars import Calendar
from epidsl.results.columns import Variable, column_names
from epidsl.results.wording import counted

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Provenance:
    """How the runs were made. A setting reads like `beta=0.4`."""

    title: str
    unit: str | None
    method: str
    seed: int
    scenario: str | None
    settings: tuple[str, ...]
    remarks: tuple[str, ...] = ()
    calendar: Calendar | None = None

    def closing_line(self, runs: int, events: int, seconds: float) -> str:
        """What a command says when it is done. Only the jump methods count events."""
        facts = [*self.remarks, f"seed {self.seed}", counted(runs, "run")]
        facts += [counted(events, "event")] if self.method in ("exact", "tau", "binomial") else []
        return ", ".join([*facts, f"{seconds:.2f} s" if seconds >= 0.1 else f"{seconds * 1000:.0f} ms"])

    @property
    def choices(self) -> list[str]:
        """What the user asked for, as phrases for a caption."""
        scenario = [f"scenario {self.scenario}"] if self.scenario else []
        return [f"method {self.method}", *self.remarks, *scenario, *self.settings]


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`values` has the shape (runs, times, columns), with the columns in the order of variables, then members."""

    t: Floats
    values: Floats
    variables: tuple[Variable, ...]
    events: NDArray[np.int64]
    provenance: Provenance
    first_run: int = 0

    @property
    def runs(self) -> int:
        return len(self.values)

    @cached_property
    def dates(self) -> NDArray[np.datetime64] | None:
        """The day of each output time, if the model has dates."""
        return self.provenance.calendar.dates(self.t) if self.provenance.calendar else None

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return column_names(self.variables)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.columns)}

    @property
    def headline(self) -> tuple[Variable, ...]:
        """What to show when the user has not chosen: the observables, or everything if there are none."""
        return tuple(variable for variable in self.variables if variable.kind == "observable") or self.variables

    def column(self, name: str) -> Floats:
        """(runs, times)"""
        return self.values[:, :, self._positions[name]]

    def array(self, variable: Variable) -> Floats:
        """(runs, times) and an axis for each index, with NaN for absent members; a view where none is absent."""
        start = self._positions[variable.columns[0]] if variable.members else 0
        present = self.values[:, :, start : start + len(variable.members)]
        shape = (*present.shape[:2], *map(len, variable.axes))
        if present.size == np.prod(shape):
            return present.reshape(shape)
        positions = [{label: position for position, label in enumerate(axis)} for axis in variable.axes]
        cells = [[position[member[depth]] for member in variable.members] for depth, position in enumerate(positions)]
        padded = np.full(shape, np.nan)
        padded.reshape(*shape[:2], -1)[:, :, np.ravel_multi_index(np.array(cells, int), shape[2:])] = present
        return padded
