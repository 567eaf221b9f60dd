"""However a use of a URL ends, its connections are closed, so aiohttp has nothing to warn of."""

import asyncio
import random
from contextlib import aclosing, suppress

import aiohttp
import pytest

from streamfm import StreamFMError, build_index, inspection, open_index
from streamfm.cli.commands import program
from streamfm.cli.runner import exit_code
from tests.servers import Fault


@pytest.fixture
def sessions(monkeypatch):
    """Every session that is made."""
    made, session = [], aiohttp.ClientSession

    def recorded(**options):
        made.append(session(**options))
        return made[-1]

    monkeypatch.setattr(aiohttp, "ClientSession", recorded)
    return made


@pytest.fixture
async def served(http_server):
    bases = "".join(random.Random(0).choices("ACGT", k=900))
    (source := http_server.folder / "a.fa").write_text(f">a\n{bases}\n>b\n{bases[::-1]}\n")
    await build_index([source], http_server.folder / "one")
    await build_index([source], http_server.folder / "many", shard_size=900)
    return http_server


async def query(url):
    async with open_index(url, resident=0) as index:
        await index.count(["ACGT"])


async def leave_a_stream(url):
    async with open_index(url, resident=0) as index:
        async for _ in index.count_stream(["ACGT"]):
            break


async def leave_the_records(url):
    async with aclosing(inspection.read_records(url)) as blocks:
        await anext(blocks)


async def verify(url):
    return [fault async for fault in inspection.verify(url)]


@pytest.mark.parametrize("name", ["one", "many"])
@pytest.mark.parametrize("use", [query, leave_a_stream, leave_the_records, verify])
async def test_a_refusal_or_a_cancellation_at_any_request(served, sessions, use, name):
    await use(url := f"{served.url}/{name}")
    for sound in range(len(served.log)):
        for fault in Fault(404), Fault(stall_after=-1):
            served.faults.clear()
            served.inject(*[Fault()] * sound, fault)
            task = asyncio.create_task(use(url))
            while served.faults and not task.done():
                await asyncio.sleep(0.001)
            if not fault.status:
                task.cancel()
            with suppress(StreamFMError, asyncio.CancelledError):
                await task
            assert sessions and all(session.closed for session in sessions), (sound, fault)


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("count {url}/many {url}/a.fa", 0),
        ("count {url}/one {url}/absent", 1),
        ("count {url}/one {url}/one", 1),
        ("count {url}/a.fa {url}/a.fa", 1),
        ("count {url}/many -e A --memory 177M", 1),
        ("explain {url}/many A", 2),
        ("extract {url}/many absent", 1),
        ("build {url}/a.fa {url}/one -o {folder}/new", 1),
    ],
)
def test_a_command(served, sessions, line, code, monkeypatch):
    monkeypatch.setattr("gc.freeze", lambda: None)
    assert exit_code(program, line.format(url=served.url, folder=served.folder).split()) == code
    assert sessions and all(session.closed for session in sessions)
