"""Redis as it is run: full, failing over, in a cluster, with users, and behind shared URLs."""

import logging
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import redis

from streamfm import StorageError
from streamfm.consumer import redis as streams
from tests.consumer.support import PASSWORD, RedisServer, until
from tests.consumer.test_redis import REQUESTS, counting, serving
from tests.storage.nginx import free_ports, program

REPLIES = "streamfm:replies"
#: As docs/consumer.md gives them.
RIGHTS = "+eval", "+type", "+info", "+@stream"


class Configured(RedisServer):
    """With settings of a test's own, and a Unix socket."""

    def start(self, *settings):
        words = f"--bind 127.0.0.1 --port {self.port} --unixsocket socket --requirepass {PASSWORD}"
        words += f" --masterauth {PASSWORD} --repl-diskless-sync-delay 0"
        command = [program("redis-server"), "--save", "", *words.split(), *map(str, settings)]
        self.process = subprocess.Popen(command, cwd=self.folder, stdout=subprocess.DEVNULL)
        until(self._answers)


@pytest.fixture
def start():
    with ExitStack() as cleanup:

        def start(*settings):
            # The path of a socket must be short.
            server = Configured(Path(cleanup.enter_context(tempfile.TemporaryDirectory())))
            cleanup.callback(lambda: hasattr(server, "process") and server.kill())
            server.start(*settings)
            return server

        yield start


def fill(server, genome):
    """Sends requests until the server is full, and gives the replies that it then owes."""
    requests, expected = counting(genome, 3000)
    server.send(requests)
    server.client.config_set("maxmemory", server.client.info("memory")["used_memory"] - 100_000)
    with pytest.raises(redis.OutOfMemoryError):
        server.client.xadd(REQUESTS, requests[0])
    return expected


async def refusal(genome, url):
    with pytest.raises(StorageError) as caught:
        async with serving(genome.path, url):
            pass
    assert PASSWORD not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("joined", [False, True])
async def test_a_full_server_drains(start, genome, caplog, joined):
    server = start("--maxmemory-policy", "noeviction")
    if joined:
        server.client.xgroup_create(REQUESTS, "streamfm", "0", mkstream=True)
    expected = fill(server, genome)
    async with serving(genome.path, server.url, reclaim_after=60) as wait:
        assert await wait(server.replies, len(expected)) == expected
        await wait(until, lambda: server.client.xlen(REQUESTS) == 0)
    assert caplog.text.count("it is full") == 1


async def test_replies_that_nobody_reads_do_not_grow_without_limit(
    start, genome, caplog, monkeypatch
):
    monkeypatch.setattr(streams, "OVERDRAFT_BYTES", 1 << 20)
    server = start()
    server.client.xadd(REPLIES, {"id": "unread", "json": bytes(3 << 20)})
    expected = fill(server, genome)
    server.client.config_set("maxmemory", 1 << 20)
    async with serving(genome.path, server.url) as wait:
        await wait(until, lambda: "replies must wait" in caplog.text)
        assert server.client.xlen(REPLIES) == 1
        server.client.delete(REPLIES)
        monkeypatch.setattr(streams, "OVERDRAFT_BYTES", 3 << 20)  # room for the connections
        assert await wait(server.replies, len(expected)) == expected


async def test_a_failover(start, genome):
    old = start()
    new = start("--replicaof", "127.0.0.1", old.port)
    name = old.folder / "primary"  # a link stands for the name that moves
    name.symlink_to(old.folder / "socket")
    early, expected = counting(genome, 50)
    late, more = counting(genome, 50, "late")
    async with serving(genome.path, f"unix://:{PASSWORD}@{name}") as wait:
        old.send(early)
        await wait(new.replies, 50)
        new.client.replicaof("NO", "ONE")
        old.client.replicaof("127.0.0.1", new.port)
        await wait(until, lambda: "errorstat_READONLY" in old.client.info("errorstats"))
        name.unlink()
        name.symlink_to(new.folder / "socket")
        new.send(late)
        assert await wait(new.replies, 100) == expected | more
    assert "this is a replica" in await refusal(genome, old.url)


@pytest.mark.parametrize(
    "options",
    [
        "protocol=3",
        "decode_responses=True",
        "legacy_responses=False&encoding=utf-16&max_connections=1&socket_timeout=0.01",
    ],
)
async def test_options_meant_for_other_clients(start, genome, caplog, options):
    server, (requests, expected) = start(), counting(genome, 20)
    server.send(requests[:10])
    async with serving(genome.path, f"{server.url}/0?{options}") as wait:
        await wait(server.replies, 10)
        await wait(until, lambda: server.client.info("clients")["blocked_clients"])
        server.send(requests[10:])
        assert await wait(server.replies, 20) == expected
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


async def test_a_cluster_is_refused(start, genome):
    server = start("--cluster-enabled", "yes", "--cluster-port", *free_ports(1))
    assert "Redis Cluster" in await refusal(genome, server.url)


async def test_a_server_without_scripts_is_refused(start, genome):
    server = start("--rename-command", "EVAL", "")
    assert "runs no scripts" in await refusal(genome, server.url)


async def test_a_user_needs_just_the_rights_in_the_manual(start, genome, caplog):
    server, (requests, expected) = start(), counting(genome, 20)
    url = server.url.replace("//:", "//me:")

    def allow(*rules):
        user = "me", "reset", "on", f">{PASSWORD}", "~streamfm:*"
        server.client.execute_command("ACL", "SETUSER", *user, *RIGHTS, *rules)

    for rules, words in [
        (["-eval"], "must be allowed scripts"),
        (["-xtrim", "-xinfo"], "may not run XINFO, XTRIM"),
        (["resetkeys", f"~{REQUESTS}"], "both streams' keys"),
    ]:
        allow(*rules)
        assert words in await refusal(genome, url)
    allow()
    server.send(requests)
    async with serving(genome.path, url) as wait:
        assert await wait(server.replies, 20) == expected
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    assert " ".join(RIGHTS) in (Path(__file__).parents[2] / "docs" / "consumer.md").read_text()


@pytest.mark.parametrize("key", [REQUESTS, REPLIES])
async def test_a_key_of_another_type_is_named(start, genome, key):
    server = start()
    server.client.set(key, "a string")
    assert f"{key} is not a stream" in await refusal(genome, server.url)
