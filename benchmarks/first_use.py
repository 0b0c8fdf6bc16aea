"""The first use of each method, with an empty cache. Times are the processor's, of whole commands."""

import os
import subprocess
import sys
import tempfile

from measure import Row, report

_COMMANDS = (
    "run sir --method binomial",
    "run sir --method tau",
    "run covid --method tau --until 40",
    "run tuberculosis --until 40",
    "run svir --method sde",
)
_UNITS = 35


def _seconds(*arguments: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        before, environment = os.times(), os.environ | {"EPIDSL_CACHE": cache}
        subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, check=True)
        after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def rows() -> list[Row]:
    found = []
    for command in _COMMANDS:
        unit, seconds = (
            min(_seconds("-c", "import numba") for _ in range(3)),
            _seconds("-m", "epidsl", *command.split()),
        )
        measured = f"{seconds / unit:.0f} units ({seconds:.1f} s)"
        found.append(Row(f"`{command}`, empty cache", measured, f"{_UNITS} units", seconds <= _UNITS * unit))
    return found


if __name__ == "__main__":
    report(rows())
