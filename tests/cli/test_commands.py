import ast
import csv
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import epidsl
from epidsl import _bundled

DECAY = "time 0..4\nparam k = 0.5\ncompartment X = 100, Y\nx: X -> Y @ k\nobserve gone = incidence(x)\n"


@pytest.fixture
def decay(here):
    Path("decay.epi").write_text(DECAY)
    return "decay.epi"


def rows(path):
    return list(csv.reader(Path(path).read_text(encoding="utf-8").splitlines()))


def command(*arguments, **options):
    options.setdefault("stdout", subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-m", "epidsl", *arguments], stderr=subprocess.PIPE, text=True, **options)


def test_check_gives_size_totals_and_methods(cli):
    outcome = cli("check", "sir", "covid")
    assert (outcome.status, outcome.err) == (0, "")
    assert "S + I + R = 10000" in outcome.out
    assert "29 compartments, 72 arrows, 24 timed arrows, 3 events" in outcome.out
    assert "exact" in outcome.out


def test_check_json_goes_on_after_a_faulty_model(cli, here):
    Path("bad.epi").write_text("compartment X = 1\nX -> 0 @ gama")
    outcome = cli("check", "bad.epi", "sir", "--json")
    bad, good = json.loads(outcome.out)
    assert (outcome.status, bad["ok"], good["ok"]) == (1, False, True)
    assert [bad["diagnostics"][0][key] for key in ("code", "line", "column", "end_column")] == ["E0204", 2, 10, 14]
    assert good["conserved"] == [{"formula": "S + I + R", "weights": {"S": 1, "I": 1, "R": 1}, "value": 10000}]


def test_check_looks_at_every_scenario(cli, here):
    Path("m.epi").write_text("param p = 0.5 in 0..1\ncompartment X = 1\nX -> 0 @ p\nscenario high { p = 2 }")
    outcome = cli("check", "m.epi")
    assert outcome.status == 1
    assert "m.epi:4:21: error[E0213]: in scenario 'high'" in outcome.err


def test_models_lists_and_prints(cli):
    assert [line.split()[0] for line in cli("models").out.splitlines()] == list(_bundled.models())
    assert cli("models", "sir").out == _bundled.models()["sir"].read_text(encoding="utf-8")
    assert "did you mean 'covid'" in cli("models", "covd").err


def test_run_writes_what_the_api_gives(cli, decay):
    flags = ("--runs", 3, "--seed", 7, "--every", 1, "--set", "k=0.2", "--set", "X=50")
    outcome = cli("run", decay, *flags, "--out", "runs.csv", "--summary", "summary.csv", "--plot", "plot.svg")
    assert (outcome.status, outcome.out) == (0, "")
    result = epidsl.load(decay).run(runs=3, seed=7, every=1, params={"k": 0.2, "X": 50})
    head, *body = rows("runs.csv")
    assert head == ["run", "t", "X", "Y", "gone"]
    assert [[float(cell) for cell in row] for row in body] == result.to_pandas().to_numpy().tolist()
    assert len(rows("summary.csv")) == 1 + 5 * 3
    assert "<svg" in Path("plot.svg").read_text(encoding="utf-8")


def test_the_printed_seed_gives_the_run_again(cli, decay):
    first = cli("run", decay, "--out", "first.csv")
    cli("run", decay, "--out", "again.csv", "--seed", re.search(r"seed (\d+)", first.err)[1])
    assert rows("first.csv") == rows("again.csv")


@pytest.mark.parametrize(
    ("flags", "times"),
    [
        (["--until", "12"], list(range(13))),
        (["--until", "10.5"], [*range(11), 10.5]),
        (["--every", "1.5"], [0, 1.5, 3, 4]),
        (["--until", "0.5", "--every", "0.1"], [0, 0.1, 0.2, 0.3, 0.4, 0.5]),
        (["--times", "1,2.5,7"], [1, 2.5, 7]),
        (["--until", "1"], [k / 100 for k in range(101)]),
        (["--until", "18250"], [*range(0, 18250, 20), 18250]),
    ],
)
def test_output_times(cli, decay, flags, times):
    cli("run", decay, *flags, "--vars", "Y", "--out", "runs.csv")
    head, *body = rows("runs.csv")
    assert (head, [float(row[1]) for row in body]) == (["run", "t", "Y"], times)


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--runs 0", 2, "runs"),
        ("--seed -1", 2, "seed"),
        ("--every 0", 2, "every"),
        ("--every 1e-12", 2, "output times"),
        ("--until nan", 2, "finite"),
        ("--times 2,1", 2, "later"),
        ("--times 1 --every 1", 2, "one of them"),
        ("--method exat", 2, "'exact'"),
        ("--dt 0.1", 2, "has no dt"),
        ("--level 95", 2, "level"),
        ("--set k", 2, "NAME=VALUE"),
        ("--out runs.txt", 2, ".csv"),
        ("--out a.csv --summary a.csv", 2, "own file"),
        ("--out absent/runs.csv", 1, "absent"),
        ("--set kk=1", 1, "did you mean 'k'"),
        ("--scenario none", 1, "no scenario"),
        ("--vars Z", 1, "'Z'"),
    ],
)
def test_bad_arguments_are_refused_and_nothing_is_written(cli, decay, flags, status, words):
    outcome = cli("run", decay, *flags.split())
    assert (outcome.status, outcome.out, os.listdir()) == (status, "", [decay])
    assert words in outcome.err


def test_a_failed_run_leaves_the_old_file(cli, decay):
    Path("runs.csv").write_text("old")
    outcome = cli("run", decay, "--set", "k=-1", "--out", "runs.csv")
    assert (outcome.status, Path("runs.csv").read_text()) == (1, "old")
    assert "decay.epi:4:13: error[E0901]: at t = 0" in outcome.err


@pytest.mark.parametrize("event", ["", "at 1: add 1 to sys"])
def test_a_models_text_reaches_a_kernel_only_as_comments(cli, here, event):
    Path("m.epi").write_text(f"""
        index a in {{"x'); import os #", b}}
        param exec = 1
        compartment sys[a] = 5
        sys -> 0 @ exec / (1 + sys)
        {event}
    """)
    source = cli("show", "kernel", "m.epi").out
    code = ast.unparse(ast.parse(source))
    assert "exec" in source
    assert not re.search(r"\b(exec|os|sys)\b", code)


def test_a_closed_pipe_is_quiet():
    with command("run", "sir", "--runs", "500", "--out", "-") as process:
        assert process.stdout.readline() == "run,t,S,I,R,cases\n"
        process.stdout.close()
        assert re.fullmatch(r"(epidsl: compiling.*\n)?(seed .*\n)?", process.stderr.read())
    assert process.returncode == 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_leaves_no_file(here):
    Path("long.epi").write_text("time 0..1e9\ncompartment X\n0 -> X @ 1e6\nX -> 0 @ 1")
    ours, theirs = os.openpty()
    arguments = [sys.executable, "-m", "epidsl", "run", "long.epi", "--runs", "4", "--out", "runs.csv"]
    with subprocess.Popen(arguments, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(theirs)
        seen = b""
        try:
            while b"run 1 of 4" not in seen:
                seen += os.read(ours, 4096)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
    os.close(ours)
    assert os.listdir() == ["long.epi"]


def test_an_unknown_flag_is_shown_with_the_flags_of_its_command(cli):
    outcome = cli("run", "sir", "--repeats", "3")
    assert outcome.status == 2
    assert "--repeats 3" in outcome.err
    assert "--runs N" in outcome.err
