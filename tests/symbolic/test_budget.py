import _thread
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from epidsl.symbolic.budget import Budget


def endless():
    yield "begun"
    yield sum(range(10**15))


def short():
    yield from (1, 2)


def kept_waiting():
    time.sleep(2.5)
    yield "done"


def a_little_late():
    yield "in time"
    began = time.process_time()
    while time.process_time() < began + 0.04:
        pass
    yield "late"


def test_waiting_for_the_processor_costs_nothing():
    with Budget(600) as budget:
        budget.run(None, 1, short)
        before = budget.remaining
        assert budget.attempt(0.2 / before, kept_waiting) == (["done"], None)
        assert before - budget.remaining < 0.2


def test_a_late_result_is_dropped_though_it_came_before_the_next_look():
    with Budget(600) as budget:
        budget.run(None, 1, short)
        assert budget.run("This", 0.03 / budget.remaining, a_little_late) == ["in time"]
        assert budget.left_out


def test_one_endless_call_is_stopped_from_any_thread_and_later_work_goes_on():
    def work():
        with Budget(600) as budget:
            budget.run(None, 1, short)
            return budget.run("This", 0.002, endless), budget.run("That", 1, short), budget.left_out

    before = set(psutil.Process().children())
    with ThreadPoolExecutor(1) as pool:
        first, second, left_out = pool.submit(work).result()
    assert (first, second) == (["begun"], [1, 2])
    assert left_out == ["This: left out, because the time for symbolic work ran out."]
    assert set(psutil.Process().children()) <= before


def test_an_interrupt_gets_through_and_leaves_no_process():
    before = set(psutil.Process().children())
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt), Budget(600) as budget:
        budget.run("This", 1, endless)
    assert set(psutil.Process().children()) <= before


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"import sys\nsys.path[:0] = {sys.path!r}\nfrom epidsl.symbolic.budget import Budget\n"
        "with Budget(600) as budget:\n    print(budget.run('This', 1, range, 3))\n"
    )
    assert subprocess.run([sys.executable, script], capture_output=True, text=True, check=True).stdout == "[0, 1, 2]\n"


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere it ends when its time is up")
def test_a_kill_leaves_no_process(tmp_path):
    (tmp_path / "busy.py").write_text(
        "import os\ndef work():\n    print(os.getpid(), flush=True)\n    yield sum(range(10**15))\n"
    )
    script = (
        f"import sys\nsys.path[:0] = {[str(tmp_path), *sys.path]!r}\nfrom epidsl.symbolic.budget import Budget\n"
        "import busy\nwith Budget(120) as budget:\n    budget.run('This', 1, busy.work)\n"
    )
    environment = os.environ | {"EPIDSL_TRACEBACK": "1"}
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, env=environment) as parent:
        assert int(parent.stderr.readline()) != parent.pid
        parent.kill()
        # The worker holds the other end of the pipe for as long as it lives.
        assert parent.communicate(timeout=60)[1] == b""
