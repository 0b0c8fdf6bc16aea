"""What a method is given, and what it gives back. Each method's `prepare` turns a `Job` into a `Prepared`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.model.checks.timing import too_frequent
from epidsl.model.network import Network
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Counts


class Watcher:
    """Receives warnings and news of progress. This base class passes on the warnings and ignores the rest."""

    # A command's process ends after one job, so it gains nothing later from what it compiles.
    is_command = False

    def warn(self, warning: Diagnostic) -> None:
        warnings.warn(str(warning), RuntimeWarning, stacklevel=2)

    def compiling(self) -> None:
        pass

    def running(self, done: float, runs: int) -> None:
        pass

    def saving(self) -> None:
        """The work was interrupted, and what has been found so far is about to be written."""
        warnings.warn("interrupted; the result has only what was found so far", RuntimeWarning, stacklevel=2)

    def working(self, description: str, done: float, total: int) -> None:
        """As `running`, for work that is not counted in runs."""


class Worker(Protocol):
    """Simulates runs on one thread."""

    def simulate(self, first: int, last: int, wanted: Callable[[], bool]) -> tuple[Floats, Counts]:
        """What is recorded of runs `first` to `last - 1`, and their events. Gives up early once not `wanted`."""

    @property
    def progress(self) -> float:
        """The runs done of the batch under way, with the fraction of the present one."""


@dataclass(frozen=True)
class Job:
    """`times` are those to record, the last of which is the end of the run. A tolerance of None is the default."""

    network: Network
    times: Floats
    recorded: Sequence[int]
    seed: int
    runs: int
    watcher: Watcher
    rtol: float | None = None
    atol: float | None = None
    dt: float | None = None

    def __post_init__(self) -> None:
        if self.network.interventions and (found := next(too_frequent(self.network, self.times[-1]), None)):
            raise RunError([found])


@dataclass(frozen=True)
class Prepared:
    """What a method's `prepare` gives. `remarks` tell of choices that it made, such as `step 0.01`.

    A worker is fastest when it has `together` runs or more at once.
    """

    make_worker: Callable[[], Worker]
    remarks: tuple[str, ...] = ()
    together: int = 1
