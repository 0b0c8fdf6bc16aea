"""The memory limits of containers and batch jobs, on a made-up tree of control groups."""

import pytest

import epidsl
from epidsl.simulate import memory

JOB = "slurm/uid_1000/job_7"
UNLIMITED = {"memory/memory.limit_in_bytes": 9223372036854771712}
SMALL = 10**6


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (f"7:cpu,cpuacct:/\n4:memory:/{JOB}/step_0\n", {**UNLIMITED, f"memory/{JOB}/memory.limit_in_bytes": SMALL}),
        (f"4:memory:/{JOB}\n0::/user.slice\n", {**UNLIMITED, f"memory/{JOB}/memory.limit_in_bytes": SMALL}),
        ("4:memory:/docker/abc\n", {"memory/memory.limit_in_bytes": SMALL}),
        (f"0::/{JOB}/step_0\n", {f"{JOB}/step_0/memory.max": "max", f"{JOB}/memory.max": SMALL}),
        ("0::/\n", {"memory.max": SMALL}),
    ],
    ids=["v1", "hybrid", "v1 container", "v2", "v2 container"],
)
def test_a_result_beyond_the_limit_of_the_job_is_refused(groups, files, tmp_path, monkeypatch):
    for name, content in {"own": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    with pytest.raises(epidsl.RunError, match="E0803"):
        epidsl.load("sir").run(runs=10_000)


def test_a_system_without_groups_has_no_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "absent")
    assert memory._free_memory() > SMALL
