import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import epidsl

MODEL = 'time 0..1\nindex a in 1..1\nparam n[a] = table("n.csv")\ncompartment I[a] = {} * n[a]\nI -> 0 @ 1\n'


@pytest.fixture
def watcher(here):
    Path("m.epi").write_text(MODEL.format(1))
    Path("n.csv").write_text("a,n\n1,7\n")
    command = [sys.executable, "-m", "epidsl", "run", "m.epi", "--watch", "--method", "ode", "--out", "-"]
    environment = os.environ | {"PYTHONPATH": str(Path(epidsl.__file__).parents[1])}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, env=environment, **pipes) as process:
        limit = threading.Timer(300, process.kill)
        limit.start()
        yield process
        limit.cancel()
        process.kill()


def next_round(process):
    said = ""
    for line in process.stdout:
        said += line
        if "Ctrl-C stops" in line:
            return said
    pytest.fail(f"the watcher left:\n{said}")


def first_count(said):
    return float(re.search(r"^0,0(?:\.0)?,(.*)", said, re.M)[1])


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_it_reruns_on_each_kind_of_save_outlives_errors_and_leaves_on_ctrl_c(watcher):
    first = next_round(watcher)
    assert first_count(first) == 7

    Path("m.epi").write_text(MODEL.format(2))
    second = next_round(watcher)
    assert first_count(second) == 14
    assert re.findall(r"seed \d+", first) == re.findall(r"seed \d+", second) != []

    Path("draft").write_text(MODEL.format("oops"))
    Path("draft").replace("m.epi")
    assert "error[E0204]" in next_round(watcher)

    Path("m.epi").unlink()
    assert "error[E0106]" in next_round(watcher)

    Path("m.epi").write_text(MODEL.format(3).replace("n.csv", "later.csv"))
    assert "error[E0306]" in next_round(watcher)

    Path("later.csv").write_text("a,n\n1,10\n")
    assert first_count(next_round(watcher)) == 30

    Path("parts").mkdir()
    Path("parts/inner.epi").write_text(MODEL.format(2))
    Path("parts/n.csv").write_text("a,n\n1,4\n")
    Path("m.epi").write_text('include "parts/inner.epi"')
    assert first_count(next_round(watcher)) == 8
    Path("parts/inner.epi").write_text(MODEL.format(3))
    assert first_count(next_round(watcher)) == 12
    Path("parts/n.csv").write_text("a,n\n1,5\n")
    assert first_count(next_round(watcher)) == 15

    watcher.send_signal(signal.SIGINT)
    assert watcher.wait(30) == 130
    assert watcher.stdout.read() == "epidsl: interrupted\n"


def test_a_bundled_model_cannot_be_watched(cli, here):
    outcome = cli("run", "sir", "--watch")
    assert outcome.status == 2
    assert "epidsl models NAME" in outcome.err
