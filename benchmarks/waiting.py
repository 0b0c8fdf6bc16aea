"""What an author waits for: whole commands, each in a new process."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from measure import Row
from workloads import RING_FAMILY, ring

_MODELS = Path(__file__).parents[1] / "models"
_COVID = ("--scenario", "exp3")
# Each gives a rate a new form, which must be compiled. A new number would compile nothing.
_EDITS = {"sir": ("@ gamma", "@ gamma / (1 + I / N)"), "covid": ("@ rho", "@ rho * (1 + D / (D + 1e6))")}


@dataclass(frozen=True)
class Call:
    seconds: float
    megabytes: float
    compiled: bool


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        return [*_sir_and_covid(folder), *_rings(folder)]


def _python(cache: Path, *arguments: object) -> Call:
    command, environment = [sys.executable, *map(str, arguments)], os.environ | {"EPIDSL_CACHE": str(cache)}
    began = time.perf_counter()
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        messages = process.stderr.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(command[1:])}: {messages}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return Call(time.perf_counter() - began, megabytes, "compiling" in messages)


def _epidsl(cache: Path, *arguments: object) -> Call:
    return _python(cache, "-m", "epidsl", *arguments)


def _in_seconds(what: str, call: Call, target: float) -> Row:
    return Row(what, f"{call.seconds:.1f} s", f"{target} s", call.seconds <= target)


def _in_units(what: str, seconds: float, unit: float, target: float) -> Row:
    return Row(what, f"{seconds / unit:.2f} units ({seconds:.2f} s)", f"{target} units", seconds / unit <= target)


def _sir_and_covid(folder: Path) -> list[Row]:
    caches = {name: folder / name for name in _EDITS}
    found = [
        _in_seconds("`run sir`, empty cache", _epidsl(caches["sir"], "run", "sir"), 15),
        _in_seconds("`run covid`, empty cache", _epidsl(caches["covid"], "run", "covid", *_COVID), 60),
    ]
    quick, units = {"--help": 0.5, "check sir": 2.5, "run sir": 3.5}, []
    seconds: dict[str, list[float]] = {command: [] for command in quick}
    for _ in range(5):
        units.append(_python(caches["sir"], "-c", "import numba").seconds)
        for command in quick:
            seconds[command].append(_epidsl(caches["sir"], *command.split()).seconds)
    found += [_in_units(f"`{it}`, warm", min(seconds[it]), min(units), target) for it, target in quick.items()]
    for name, flags, setting, target in (("sir", (), "beta=0.41", 4.5), ("covid", _COVID, "rho=0.05", 50)):
        again = _epidsl(caches[name], "run", name, *flags, "--set", setting)
        measured = "compiles" if again.compiled else "compiles nothing"
        found.append(Row(f"`run {name} --set {setting}`", measured, "compiles nothing", not again.compiled))
        (path := folder / f"{name}.epi").write_text((_MODELS / path.name).read_text().replace(*_EDITS[name]))
        edited = _epidsl(caches[name], "run", path, *flags)
        what = f"`run {name}` after editing an arrow"
        found.append(_in_units(what, edited.seconds, min(units), target))
    peak = _epidsl(caches["covid"], "run", "covid", *_COVID, "--runs", 50, "--plot", folder / "covid.png").megabytes
    return [*found, Row("Peak memory of 50 `covid` runs and their plot", f"{peak:.0f} MB", "700 MB", peak < 700)]


def _rings(folder: Path) -> list[Row]:
    found = []
    for number, (name, text) in enumerate({"a family": RING_FAMILY, "5,000 arrows": ring(1000).text}.items()):
        (path := folder / "ring.epi").write_text(text)
        call = _epidsl(folder / f"ring{number}", "run", path, "--times", 0.1, "--until", 0.1)
        found.append(_in_seconds(f"ring, K = 1,000, as {name}: text to first events, empty cache", call, 30))
    return found
