"""A progress bar, on a terminal only."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from epidsl.simulate.ensemble import Watcher


@contextmanager
def watching(stream: TextIO | None) -> Iterator[Watcher]:
    if stream is None or not stream.isatty():
        yield Watcher()
        return
    bar = _Bar(stream)
    with bar.progress:
        yield bar


class _Bar(Watcher):
    def __init__(self, stream: TextIO) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        self.progress = Progress(*columns, console=Console(file=stream), transient=True, redirect_stdout=False)
        self._task = self.progress.add_task("preparing", total=None)

    def compiling(self) -> None:
        self.progress.update(self._task, description="compiling (kept for later runs)")

    def running(self, done: float, runs: int) -> None:
        description = f"run {min(int(done) + 1, runs):,} of {runs:,}"
        self.progress.update(self._task, description=description, completed=done, total=runs)
