"""Refuses, before the work, what memory cannot hold."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.simulate.study import Study

_ALWAYS_FITS = 1 << 24
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def check_room(study: Study, held: int, threads: int) -> None:
    """`held` runs are in memory at once. Each thread records one more, and a plot or a summary copies a column."""
    times = len(study.outputs.times)
    recording = min(threads, study.distinct_runs) * times * len(study.outputs.recorded)
    needed = 8 * (held * (study.cells + times * 5 // 4 + 4) + recording)
    if needed > _ALWAYS_FITS and needed > (free := _free_memory()):
        message = f"the result would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory is free"
        fix = "ask for fewer runs, times (--every) or columns (--vars)"
        if held == study.runs > 2 * threads:
            fix += "\nor use the command with --out and no other output, which writes runs as they come"
        raise RunError([Diagnostic("E0803", message, None, fix)])


def _free_memory() -> int:
    own = psutil.Process().memory_info().rss
    return max(0, min([psutil.virtual_memory().available, *(limit - own for limit in _group_limits())]))


def _group_limits() -> list[int]:
    """A container or a batch job may allow far less than the machine has."""
    limits = []
    for file in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text(encoding="ascii")))
    return limits


def _limit_files() -> Iterator[Path]:
    """Those of this process's control group and of each above it. Under cgroup v2 a line names no controller."""
    try:
        lines = os.fsdecode(_OWN_GROUPS.read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            group, name = PurePosixPath(path.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
            yield from (_GROUPS / controllers / folder / name for folder in (group, *group.parents))
