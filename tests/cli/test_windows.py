"""What Windows does to streams and files, simulated."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from epidsl.cli import streams
from epidsl.cli.commands import main
from epidsl.io import atomic

GREEK = "time 0..5\nparam β = 0.5, γ = 0.2\ncompartment S = 99, I = 1\nS + I -> 2 I @ β / 100\nI -> S @ γ\n"


class Console(io.RawIOBase):
    """Takes UTF-8, a few bytes at a time."""

    shown = b""

    def writable(self):
        return True

    def isatty(self):
        return True

    def write(self, data):
        self.shown += bytes(data[:7])
        return len(data[:7])


class ClosedPipe(io.RawIOBase):
    def writable(self):
        return True

    def write(self, data):
        raise OSError(errno.EINVAL, "Invalid argument")


class Windows(SimpleNamespace):
    """In place of `sys`, for one module."""

    platform = "win32"

    def __getattr__(self, name):
        return getattr(sys, name)


@pytest.fixture
def windows(monkeypatch, here):
    for module in (atomic, streams):
        monkeypatch.setattr(module, "sys", Windows())
    monkeypatch.setattr(atomic, "_PAUSES", (0, 0))
    Path("m.epi").write_text(GREEK, encoding="utf-8")


def hold(monkeypatch, name, times=99):
    """Another program has the file open, for so many tries."""
    replace, tries = os.replace, iter(range(times))

    def refusing(source, target):
        if Path(target).name == name and next(tries, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)


def test_messages_reach_the_console_by_its_own_stream(monkeypatch):
    original = io.TextIOWrapper(io.BufferedWriter(console := Console()), "utf-8")
    monkeypatch.setattr(sys, "stderr", original)
    streams.make_forgiving()
    print("β is ━━━━ done", file=sys.stderr)
    assert (console.shown.decode(), sys.stderr.isatty()) == ("β is ━━━━ done\n", True)


@pytest.mark.parametrize("command", ["models", "show ode m.epi", "run m.epi --method ode --out -", "check m.epi"])
def test_a_closed_pipe_ends_the_command_quietly(command, windows, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(ClosedPipe(), "cp1252", write_through=True))
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    assert main(command.split()) == 0
    assert "error" not in sys.stderr.getvalue()


@pytest.mark.parametrize("command", ["show ode", "stability --budget 0 --out -", "sweep --vary β=1 --method ode"])
def test_redirected_output_is_utf8_whatever_the_code_page(command, windows, monkeypatch):
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(file := io.BytesIO(), "cp1252"))
    assert main([*command.split(), "m.epi"]) == 0
    assert "β" in file.getvalue().decode("utf-8")


def test_a_report_is_utf8_even_if_python_is_told_otherwise(windows):
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        [sys.executable, "-m", "epidsl", "show", "ode", "m.epi"], env=environment, capture_output=True
    )
    assert "β" in done.stdout.decode("utf-8")


def test_a_file_that_is_open_is_refused_before_the_run(cli, windows, monkeypatch):
    def refusing(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    Path("runs.csv").write_text("old")
    monkeypatch.setattr(atomic, "open", refusing, raising=False)
    outcome = cli("run", "m.epi", "--out", "runs.csv")
    assert (outcome.status, Path("runs.csv").read_text()) == (1, "old")
    assert "open in another program" in outcome.err
    assert "seed" not in outcome.err


def test_a_result_is_kept_beside_a_file_that_was_opened_during_the_run(cli, windows, monkeypatch):
    for name in ("runs.csv", "runs-1.csv"):
        Path(name).write_text("old")
    hold(monkeypatch, "runs.csv")
    outcome = cli("run", "m.epi", "--method", "ode", "--out", "runs.csv", "--summary", "means.csv")
    assert outcome.status == 1
    assert "runs-2.csv" in outcome.err
    starts = {path.name: path.read_text(encoding="utf-8")[:5] for path in Path().iterdir()}
    assert starts == {
        "m.epi": "time ",
        "runs.csv": "old",
        "runs-1.csv": "old",
        "runs-2.csv": "run,t",
        "means.csv": "t,var",
    }


def test_a_file_that_is_held_for_a_moment_is_replaced(windows, monkeypatch):
    hold(monkeypatch, "runs.csv", times=1)
    with atomic.whole_file("runs.csv") as file:
        file.write(b"new")
    assert Path("runs.csv").read_text() == "new"
