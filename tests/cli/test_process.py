"""The command as a process: signals, closed streams, a full disk and a kill."""

import os
import resource
import signal
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from pathlib import Path

import pytest

from epidsl.io import atomic

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals, limits and devices")

DATA = "t,y\n1,9\n2,8\n3,7\n4,7\n"
DECAY = "time 0..50\nparam k = 0.1\ncompartment X = 10\nX -> 0 @ k\ndata y ~ Poisson(X + 1)"


def command(*arguments, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True, "timeout": 300, **options}
    return subprocess.run([sys.executable, "-m", "epidsl", *arguments], **options)


def in_place_of_a_command(body):
    """Runs the lines while the file `a.csv` is being written, with a child process at work."""
    lines = textwrap.indent(textwrap.dedent(body), " " * 8)
    program = f"""
import ctypes, os, signal, subprocess, sys, time
from epidsl.cli import main, models
from epidsl.io.atomic import whole_file
def execute(options):
    subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    with whole_file("a.csv") as file:
        file.write(b"new")
{lines}
del os.O_TMPFILE
models.execute, sys.argv[1:] = execute, ["models"]
sys.exit(main.script())
"""
    # The pipes stay open for as long as the child lives.
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("body", "status"),
    [
        ("signal.raise_signal(signal.SIGINT)", 130),
        ("signal.raise_signal(signal.SIGTERM)", 143),
        ("try: signal.raise_signal(signal.SIGINT)\nexcept BaseException: time.sleep(600)", 130),
        ("try: signal.raise_signal(signal.SIGINT)\nexcept BaseException: raise ImportError('half done')", 130),
        ("ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()", 130),
    ],
    ids=["Ctrl-C", "terminate", "swallowed", "turned into another fault", "in a callback"],
)
def test_a_signal_ends_the_command_and_leaves_no_process_or_draft(here, body, status):
    Path("a.csv").write_text("old")
    done = in_place_of_a_command(body)
    assert (done.returncode, done.stderr) == (status, "epidsl: interrupted\n")
    assert (os.listdir(), Path("a.csv").read_text()) == (["a.csv"], "old")


def test_a_kill_leaves_the_old_file(here):
    Path("a.csv").write_text("old")
    program = "import os; from epidsl.io.atomic import whole_file\n"
    program += "with whole_file('a.csv') as file: file.write(bytes(1 << 20)); os.kill(os.getpid(), 9)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == -signal.SIGKILL
    assert Path("a.csv").read_text() == "old"


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.fixture
def full_disk(monkeypatch):
    """Holds only while an output is written. Python would cut its own compiled files short, and not notice."""
    replacing, before = atomic.replacing, resource.getrlimit(resource.RLIMIT_FSIZE)

    @contextmanager
    def cramped(target, **options):
        resource.setrlimit(resource.RLIMIT_FSIZE, (20, before[1]))
        try:
            with replacing(target, **options) as file:
                yield file
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(atomic, "replacing", cramped)


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


@pytest.mark.parametrize(
    "arguments",
    [
        *("--help", "models", "explain --markdown"),
        *slow(
            "check sir",
            "check sir --json",
            "show ode sir",
            "show diagram sir",
            "stability sir",
            "convert two_strains -",
        ),
        *slow("run sir", "run sir --summary -", "sweep sir --vary beta=1,2", "sweep sir --vary beta=1,2 --out -"),
    ],
)
def test_a_closed_pipe_is_quiet(arguments, closed_pipe):
    done = command(*arguments.split(), stdout=closed_pipe)
    assert done.returncode == 0
    assert [line for line in done.stderr.splitlines() if not line.startswith(("seed", "epidsl: compiling"))] == []


def test_a_closed_pipe_does_not_hide_a_wrong_model(here, closed_pipe):
    Path("wrong.epi").write_text("X -> 0 @ 1")
    assert command("check", "sir", "wrong.epi", stdout=closed_pipe).returncode == 1


@pytest.mark.parametrize("arguments", ["show ode m.epi --out a.txt", *slow("fit m.epi d.csv --estimate k --out a.txt")])
def test_a_file_is_written_though_nobody_reads_the_messages(here, closed_pipe, arguments):
    Path("m.epi").write_text(DECAY + "\nparam unused = 1")
    Path("d.csv").write_text(DATA)
    assert command(*arguments.split(), stdout=closed_pipe, stderr=closed_pipe).returncode == 0
    assert "k" in Path("a.txt").read_text()


def test_streams_that_are_not_open_or_are_full():
    assert command("models", preexec_fn=lambda: os.close(1)).returncode == 0
    assert command("models", "none", stdout=subprocess.PIPE, preexec_fn=lambda: os.close(2)).stdout == ""
    with open("/dev/full", "w") as full:
        done = command("models", stdout=full)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)


@pytest.mark.parametrize(
    "arguments",
    [
        *("show ode m.epi --out a.tex", "convert m.epi a.xml", *slow("run m.epi --summary a.csv")),
        *slow(*(f"run m.epi --plot a.{ending}" for ending in ("png", "svg", "pdf"))),
        *slow(*(f"stability m.epi --out a.{ending}" for ending in ("html", "md", "tex", "json"))),
        *slow(*(f"sweep m.epi --vary k=1,2 --out a.{ending}" for ending in ("csv", "parquet"))),
        *slow("fit m.epi d.csv --estimate k --out a.json", "fit m.epi d.csv --estimate k --plot a.png"),
    ],
)
@pytest.mark.usefixtures("full_disk")
def test_a_full_disk_leaves_the_old_file(cli, here, arguments):
    files = {"m.epi": DECAY, "d.csv": DATA, arguments.split()[-1]: "old"}
    for name, text in files.items():
        Path(name).write_text(text)
    outcome = cli(*arguments.split())
    assert outcome.status == 1
    assert f"cannot write '{arguments.split()[-1]}'" in outcome.err
    assert {path.name: path.read_text() for path in here.iterdir()} == files
