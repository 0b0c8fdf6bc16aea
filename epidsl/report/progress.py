"""Progress bars and messages for long runs."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, TextIO

from epidsl.methods.job import Watcher

if TYPE_CHECKING:
    from rich.progress import Progress

_COMPILING = "compiling (kept for later runs)"
_SECONDS_BEFORE_BAR = 0.5


@contextmanager
def watching(stream: TextIO | None, tells: bool = False, bar: bool = True) -> Iterator[Watcher]:
    """Where there is no bar, `tells` asks for a line about compiling."""
    if stream is not None and bar and stream.isatty():
        with ExitStack() as stack:
            yield _Bar(stream, stack)
    else:
        yield _Line(stream) if tells and stream is not None else Watcher()


class _Line(Watcher):
    def __init__(self, stream: TextIO) -> None:
        self._stream, self._told = stream, False

    def compiling(self) -> None:
        if not self._told:
            self._told = True
            print(f"epidsl: {_COMPILING}", file=self._stream, flush=True)


class _Bar(Watcher):
    """Appears only once there is something to wait for."""

    def __init__(self, stream: TextIO, stack: ExitStack) -> None:
        self._stream, self._stack, self._began = stream, stack, time.monotonic()
        self._progress: Progress | None = None
        self._over = False
        stack.callback(setattr, self, "_over", True)

    def compiling(self) -> None:
        self._show(_COMPILING, 0, None)

    def running(self, done: float, runs: int) -> None:
        if self._progress or (done < runs and time.monotonic() - self._began > _SECONDS_BEFORE_BAR):
            self._show(f"run {min(int(done) + 1, runs):,} of {runs:,}", done, runs)

    def working(self, description: str, done: float, total: int) -> None:
        if self._progress or time.monotonic() - self._began > _SECONDS_BEFORE_BAR:
            self._show(description, done, total)

    def _show(self, description: str, done: float, runs: int | None) -> None:
        # A compiler's thread may outlive a call that was interrupted.
        if self._over:
            return
        if self._progress is None:
            self._progress = self._stack.enter_context(_new_progress(self._stream))
            self._task = self._progress.add_task(description, total=runs)
        self._progress.update(self._task, description=description, completed=done, total=runs)


def _new_progress(stream: TextIO) -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    return Progress(*columns, console=Console(file=stream), transient=True, redirect_stdout=False)
