"""Dask processes that lack this release, and a scheduler with no workers."""

import asyncio
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest
from distributed import Scheduler, Worker

import streamfm
from streamfm import UsageError
from streamfm.shards import cluster
from streamfm.shards.cluster import Cluster
from tests.storage.nginx import free_ports

LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
#: An installed streamfm is hidden, unless the folder that the process starts in has one.
PROGRAM = f"""
import asyncio, os, sys, distributed

class Hidden:
    def find_spec(name, *_):
        if name == "streamfm" and not os.path.isdir(name):
            raise ModuleNotFoundError("No module named 'streamfm'", name=name)

async def main(kind, place):
    if kind == "worker":
        node = distributed.Worker(place, nthreads=1, local_directory=".", **{LOOPBACK})
    else:
        node = distributed.Scheduler(port=int(place), **{LOOPBACK})
    async with node:
        await node.finished()

sys.meta_path.insert(0, Hidden)
asyncio.run(main(*sys.argv[1:]))
"""


@pytest.fixture
async def scheduler(monkeypatch):
    monkeypatch.setattr(cluster, "LOOK_SECONDS", 0.05)
    async with Scheduler(port=0, **LOOPBACK) as scheduler:
        yield scheduler


@pytest.fixture
def start(tmp_path):
    """Starts a process with no streamfm or, given an edit of this one's module, with that."""
    with ExitStack() as cleanup:

        def start(kind, place, edit=None):
            if edit:
                ignored = shutil.ignore_patterns("__pycache__")
                shutil.copytree(streamfm.__path__[0], tmp_path / "streamfm", ignore=ignored)
                module = tmp_path / "streamfm" / "shards" / "cluster.py"
                module.write_text(edit(module.read_text()))
            command = [sys.executable, "-c", PROGRAM, kind, str(place)]
            process = subprocess.Popen(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": ""})
            cleanup.enter_context(process)
            cleanup.callback(process.kill)

        yield start


async def joined(scheduler):
    async with asyncio.timeout(60):
        while not scheduler.workers:
            await asyncio.sleep(0.02)
    return next(iter(scheduler.workers))


async def a_result(connected):
    with closing(connected.group("test")) as group:
        async with asyncio.timeout(60):
            return await connected.result(group.submit([len])[0], "the task")


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (None, "cannot import streamfm"),
        (lambda text: text + "# changed\n", "has another release"),
        (lambda text: text + "import absent_library\n", "cannot import absent_library"),
    ],
    ids=["none", "another", "broken"],
)
async def test_workers_are_checked_on_connecting(scheduler, start, edit, words):
    start("worker", scheduler.address, edit)
    address = await joined(scheduler)
    with pytest.raises(UsageError, match=f"worker at {address} {words}"):
        await Cluster.connect(scheduler.address)
    assert list(scheduler.workers) == [address] and not scheduler.tasks


async def test_the_scheduler_is_checked_too(start, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 60)
    start("scheduler", port := free_ports(1)[0])
    with pytest.raises(UsageError, match="scheduler cannot import"):
        await Cluster.connect(f"tcp://127.0.0.1:{port}")


async def test_a_late_worker_of_an_older_release_is_named(scheduler, start):
    connected = await Cluster.connect(scheduler.address)
    older = "del release\ndef perform(call, shared=None): pass\n"
    start("worker", scheduler.address, lambda text: text + older)
    try:
        with pytest.raises(UsageError, match="has another release"):
            await a_result(connected)
    finally:
        await connected.close()


async def test_waiting_for_workers_is_said_aloud(scheduler, caplog, tmp_path):
    def warnings():
        return [r for r in caplog.records if r.name == "streamfm.cluster" and "no workers" in r.msg]

    connected = await Cluster.connect(scheduler.address)
    try:
        for round_ in 1, 2:  # at the start, and after the only worker has left
            result = asyncio.create_task(a_result(connected))
            while len(warnings()) < round_ and not result.done():
                await asyncio.sleep(0.02)
            async with Worker(scheduler.address, local_directory=tmp_path, **LOOPBACK):
                assert await result == len(cluster.Allowance._fields)
            assert len(warnings()) == round_
    finally:
        await connected.close()
