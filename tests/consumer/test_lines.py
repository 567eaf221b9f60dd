import json
import re
import signal
from urllib.request import urlopen

import pytest

from tests.cases import write_index
from tests.consumer.support import logged, until
from tests.servers import Speed

FAULTY = {
    b"not JSON": "JSON is malformed",
    b"[1]": "Expected `object`",
    b'{"pattern": "\xff"}': "is not UTF-8",
    b'{"id": ' + b"[" * 100_000: "nested too deeply",
    b'{"pattern": "' + b"A" * 3_000_000 + b'"}': "may take 1,048,576 bytes",
    b'{"id": 1}': "count needs either a pattern",
    b'{"id": 1, "pattern": "A", "pattern_base64": "QQ=="}': "either",
    b'{"id": 1, "pattern_base64": "?"}': "not valid base64",
    b'{"id": 1, "pattern": 5}': "got `int` - at `pattern`",
    b'{"id": 1, "pattern": "A", "both_strands": 1}': "at `both_strands`",
    b'{"id": 1, "op": "locate", "pattern": "A", "max_hits": true}': "at `max_hits`",
    b'{"id": 1, "pattern": "A", "colour": 1}': "unknown field `colour`",
    b'{"id": 1, "pattern": "A", "k": 1}': "count takes no k",
    b'{"id": 1, "op": "screen", "pattern": "A"}': "screen needs k",
    b'{"id": 1, "op": "grep", "pattern": "A"}': "op must be one of",
    b'{"id": 1, "op": "extract"}': "extract needs a region",
}


def ask(process, request):
    process.stdin.write(json.dumps(request).encode() + b"\n")
    process.stdin.flush()
    return json.loads(process.stdout.readline())


def test_a_client_that_waits_gets_each_kind_of_reply(consume, tmp_path):
    path = write_index(tmp_path / "i.sfm", [b"banana \xff", b"nab"], "bytes")
    process = consume(path, "--metrics-port", 0)
    hit = {"record": "r1", "start": 0, "end": 3, "strand": "."}
    exchanges = [
        ({"pattern": "ana"}, {"count": 2}),
        ({"pattern_base64": "IP8="}, {"count": 1}),
        ({"op": "intervals", "pattern": "z"}, {"start": 0, "end": 0}),
        ({"op": "estimate", "pattern": "z"}, {"lower": 0, "upper": 0}),
        ({"op": "longest_suffix", "pattern": "zana"}, {"length": 3, "count": 2}),
        (
            {"op": "screen", "pattern": "banz", "k": 2},
            {"windows": 3, "found": 2, "fraction": 0.6667},
        ),
        ({"op": "extract", "region": "r0:6-8"}, {"text": "a \udcff"}),
        ({"op": "extract", "region": ["r1", 1, 3]}, {"text": "ab"}),
        ({"op": "locate", "pattern": "nab"}, {"count": 1, "hits": [hit]}),
        (
            {"op": "locate", "pattern": "nab", "context": 1},
            {"count": 1, "hits": [hit | {"left": "", "match": "nab", "right": ""}]},
        ),
    ]
    for request, reply in exchanges:
        assert ask(process, request) == {"id": None, **reply}
    assert "only DNA has two" in ask(process, {"pattern": "a", "both_strands": True})["error"]
    port = logged(process, "metrics are on 127.0.0.1").split()[-1]
    with urlopen(f"http://127.0.0.1:{port}/metrics") as page:
        metrics = dict(re.findall(r"^streamfm_(\w+) (.*)", page.read().decode(), re.MULTILINE))
    counted = [metrics[name] for name in ("requests_total", "errors_total", "batch_size_count")]
    assert counted == ["11.0", "1.0", "11.0"]
    assert float(metrics["read_bytes_total"]) > 0 < float(metrics["batch_seconds_sum"])
    assert "backlog_bytes" in metrics
    process.stdin.close()
    assert process.wait() == 0


def test_faulty_lines_get_errors_in_their_places(consume, genome, tmp_path):
    ids = [b"1e400", b"1" * 40, b'{"a":[null, 1.50]}', '"é\\u0000"'.encode(), b"false"]
    good = [b'{"id": %b, "pattern": "%b"}' % (id_, genome.records[1]) for id_ in ids]
    lines = [b"\xef\xbb\xbf" + good[0], b" ", *FAULTY, *good]
    (tmp_path / "in").write_bytes(b"\r\n".join(lines))
    with (tmp_path / "in").open() as file:
        process = consume(genome.path, stdin=file)
    first, *replies = process.communicate()[0].splitlines()
    assert process.returncode == 0
    assert replies[len(FAULTY) :] == [b'{"id": %b, "count": 1}' % id_ for id_ in ids]
    assert first == replies[len(FAULTY)]
    for number, (line, words) in enumerate(FAULTY.items()):
        reply = json.loads(replies[number])
        assert reply["id"] == (1 if line.startswith(b'{"id": 1') else None)
        assert reply["error"].startswith(f"line {number + 3}: ") and words in reply["error"]


def test_the_memory_that_a_refusal_names_serves_many_batches(consume, genome, tmp_path):
    refusal = consume(genome.path, "--memory", "1M").communicate()[1].decode()
    probes, stats = genome.probes(300), tmp_path / "stats.json"
    counts = [genome.oracle.count(probe.encode()) for probe in probes]
    text = "".join(json.dumps({"id": i, "pattern": probes[i % 300]}) + "\n" for i in range(20_000))
    process = consume(genome.path, *refusal.split()[-2:], "--resident", 0, "--stats", stats)
    replies = list(map(json.loads, process.communicate(text.encode())[0].splitlines()))
    assert replies == [{"id": i, "count": counts[i % 300]} for i in range(20_000)]
    assert json.loads(stats.read_text())["patterns"] == 20_000


def test_sigterm_finishes_the_batch_in_hand(consume, served, http_server, genome):
    process = consume(served, "--resident", 0, "--scratch-size", 0)
    request = {"pattern": genome.records[1].decode()}
    assert ask(process, request)["count"] == 1
    http_server.speed, before = Speed(latency=0.2), len(http_server.log)
    process.stdin.write(json.dumps(request).encode() + b'\n{"half')
    process.stdin.flush()
    until(lambda: len(http_server.log) > before)
    process.send_signal(signal.SIGTERM)
    assert process.stdout.read() == b'{"id": null, "count": 1}\n'
    assert process.wait() == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["-"], "cannot both come from standard input"),
        (["i.sfm", "--group", "g"], "--group needs --redis"),
        (["i.sfm", "--metrics-host", "127.0.0.1"], "--metrics-host needs --metrics-port"),
        (["i.sfm", "--max-wait", "nan"], "not a length of time"),
    ],
)
def test_bad_usage_is_refused(consume, arguments, words):
    process = consume(*arguments)
    assert words in process.communicate()[1].decode()
    assert process.returncode == 2
