import os
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

ROOT = Path(__file__).parents[2]
WORKER = """
import asyncio, sys, distributed, epidsl, epidsl._version
if sys.argv[2]:
    epidsl.__version__ = epidsl._version.__version__ = sys.argv[2]
async def serve():
    async with distributed.Worker(sys.argv[1], nthreads=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as worker:
        await worker.finished()
asyncio.run(serve())
"""


class Farm:
    """A real scheduler, and workers that are processes with a working directory of their own."""

    def __init__(self, client, folder):
        self.client, self.address, self.workers, self._folder = client, client.scheduler.address, [], folder

    def start(self, count, version=""):
        command = [sys.executable, "-c", WORKER, self.address, version]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        for _ in range(count):
            self.workers.append(subprocess.Popen(command, cwd=self._folder, env=environment))
        self.client.wait_for_workers(len(self.workers), timeout=120)
        return self


def farming(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster, set_as_default=False) as client:
        made = Farm(client, tmp_path_factory.mktemp("worker"))
        yield made
        for worker in made.workers:
            worker.kill()
            worker.wait()


@pytest.fixture
def farm(tmp_path_factory):
    yield from farming(tmp_path_factory)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    for made in farming(tmp_path_factory):
        yield made.start(2)
