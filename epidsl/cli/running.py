"""What the commands that simulate have in common."""

import sys
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from epidsl.cli.options import moment, refuse_dates
from epidsl.diagnostics.errors import Error, FileError

if TYPE_CHECKING:
    from epidsl.methods.job import Watcher
    from epidsl.simulate.driver import Request


def add_request(parser: ArgumentParser, runs_help: str) -> None:
    add = parser.add_argument
    add("--method", help="exact, tau, ode, sde or langevin (default: exact; sde with noise, else ode with equations)")
    add("--rtol", metavar="R", type=float, help="the relative tolerance of ode or tau")
    add("--atol", metavar="A", type=float, help="the absolute tolerance of ode")
    add("--dt", metavar="DT", type=float, help="the step of sde or langevin; the longest step of ode or tau")
    add("--until", metavar="T", type=moment, help="the end (default: that of the model's 'time')")
    add("--every", metavar="DT", type=float, help="the step between output times")
    add("--times", metavar="T,T,...", type=_listed_times, help="the output times, one by one")
    add("--runs", metavar="N", type=int, default=1, help=f"{runs_help} (default: 1)")
    add("--seed", metavar="S", type=int, help="the seed (default: a fresh one, which is printed)")
    add("--threads", metavar="N", type=int, help="how many threads (default: one for each core)")
    add("--cluster", metavar="ADDRESS", help="spread the runs over a Dask cluster; local starts one here")


def _listed_times(text: str) -> list[float]:
    refuse_dates(*text.split(","))
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers such as 1,2.5,7") from None


def request_of(options: Namespace) -> "Request":
    from epidsl.simulate.driver import Request

    return Request(**{name: getattr(options, name) for name in Request.__dataclass_fields__})


@contextmanager
def watched(bar: bool = True) -> Iterator["Watcher"]:
    from epidsl.report.progress import watching

    told: set[str] = set()

    def tell(warning: Warning | str, *_place: object, **_more: object) -> None:
        if str(warning) not in told:
            told.add(str(warning))
            print(warning, end="\n\n", file=sys.stderr, flush=True)

    with watching(sys.stderr, tells=True, bar=bar) as watcher, warnings.catch_warnings():
        # The stiff solver recovers from a singular matrix, or else the run's fault tells of it.
        warnings.filterwarnings("ignore", module=r"scipy\.")
        warnings.showwarning = tell  # type: ignore[assignment]
        yield watcher


def write_each(writes: Iterable[Callable[[], None]]) -> None:
    """A file that cannot be written does not cost the others. Its fault is raised at the end."""
    faults: list[FileError] = []
    try:
        for write in writes:
            try:
                write()
            except FileError as fault:
                faults.append(fault)
    finally:
        if faults:
            raise Error("; also ".join(map(str, faults)))
