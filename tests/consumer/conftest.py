"""A small index, `consume` as a process, and a Redis server of the tests' own."""

import contextlib
import os
import random
import shutil
import subprocess
import sys

import pytest

from tests.cases import write_index
from tests.consumer.support import Genome, RedisServer
from tests.oracle import Oracle


@pytest.fixture(scope="session")
def genome(tmp_path_factory):
    rng = random.Random(6)
    records = [bytes(rng.choices(b"ACGT", k=length)) for length in (3000, 40, 900)]
    records.append(b"A" * 12_000)
    path = write_index(tmp_path_factory.mktemp("genome") / "genome.sfm", records)
    return Genome(path, records, Oracle(records, "dna"))


@pytest.fixture
def served(genome, http_server):
    """The URL of the genome's index."""
    shutil.copy(genome.path, http_server.folder)
    return f"{http_server.url}/{genome.path.name}"


@pytest.fixture
def consume():
    """Starts `streamfm consume` with pipes, and ends it with the test."""
    with contextlib.ExitStack() as cleanup:

        def start(*arguments, **streams):
            program = [sys.executable, "-c", "from streamfm.cli import main; main()", "consume"]
            pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
            process = subprocess.Popen([*program, *map(str, arguments)], **pipes | streams)
            cleanup.enter_context(process)
            cleanup.callback(process.kill)
            return process

        yield start


@pytest.fixture
def redis_server(tmp_path):
    if not shutil.which("redis-server"):
        (pytest.fail if "CI" in os.environ else pytest.skip)("redis-server is not installed")
    server = RedisServer(tmp_path)
    try:
        server.start()
        yield server
    finally:
        server.kill()
