"""The whole `epidsl stability` command, from the start of Python to the written page."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from measure import Row, best_seconds, report

_MOST_SECONDS = 10


def rows() -> list[Row]:
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for model in ("sliar", "two_strains"):
            command = [sys.executable, "-m", "epidsl", "stability", model, "--out", str(Path(folder, "report.html"))]
            (seconds,) = best_seconds(partial(subprocess.run, command, check=True), rounds=2)
            target = f"under {_MOST_SECONDS} s"
            found.append(Row(f"`stability {model}`, as HTML", f"{seconds:.1f} s", target, seconds < _MOST_SECONDS))
    return found


if __name__ == "__main__":
    report(rows())
