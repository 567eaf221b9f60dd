"""Counts of single 31-mers in *bacteria*, from a process that stays open."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tools.bench import data, ours
from tools.bench.client import Client, Requests, serving
from tools.bench.data import Ints
from tools.bench.oracle import check_by_scan
from tools.bench.patterns import drawn
from tools.bench.report import Row, number
from tools.bench.running import Bench

_CLIENTS, _LOAD = 1000, 1000  # the latter in requests a second
_BURST = 2000  # requests that are sent at once, at most


def serve(bench: Bench) -> Iterator[Row]:
    """`serve`: its rate with many clients and with one, and its latency under a steady load."""
    text, clients = data.bacteria(bench), bench.scaled(_CLIENTS)
    many, few = (drawn(bench, text, bench.scaled(size), 31) for size in (100_000, 5_000))
    crowd, steady = (list(enumerate(map(bytes, np.asarray(p.rows)))) for p in (many, few))
    index = ours.stored(bench, text)
    with serving([ours.STREAMFM, "serve", index, *ours.STREAMED, "--threads", 1, "-q"]) as client:
        _crowd(client, steady, clients)  # loads the kernels
        counts, rate = _crowd(client, crowd, clients)
        check_by_scan(many, counts)
        _, alone = _crowd(client, steady[:1000], 1)
        counts, delays = _offer(client, steady, _LOAD)
        check_by_scan(few, counts)
    work, other = f"`serve`, streamed, to {clients:,} clients", f"one client: {number(alone)}"
    yield Row("upkeep", [work, f"{number(rate)} counts a second", other])
    median, slow = (f"{number(1000 * delay)} ms" for delay in np.percentile(delays, [50, 99]))
    work = f"Its median latency at {_LOAD:,} counts a second"
    yield Row("upkeep", [work, median, f"the 99th percentile: {slow}"])


def _crowd(client: Client, requests: Requests, clients: int) -> tuple[Ints, float]:
    """So many clients each ask again once they are answered. Gives the counts, and their rate."""
    counts, received, began = np.full(len(requests), -1), 0, time.monotonic()
    client.send(requests[:clients])
    while received < len(requests):
        replies = client.receive()
        client.send(requests[clients + received : clients + received + len(replies)])
        for at, count in replies:
            counts[at] = count
        received += len(replies)
    return counts, len(requests) / (time.monotonic() - began)


def _offer(client: Client, requests: Requests, rate: float) -> tuple[Ints, np.ndarray]:
    """Sends at a steady rate, whatever comes back. Gives the counts, and each reply's delay.

    A delay runs from when the request was due, so a sender that is held up hides nothing.
    """
    due = time.monotonic() + np.arange(len(requests)) / rate
    counts, arrived = np.full(len(requests), -1), np.empty(len(requests))

    def send() -> None:
        sent = 0
        while sent < len(requests):
            time.sleep(max(0, due[sent] - time.monotonic()))
            ready = min(due.searchsorted(time.monotonic(), "right"), sent + _BURST)
            client.send(requests[sent:ready])
            sent = ready

    pool = ThreadPoolExecutor(1)
    sending, received = pool.submit(send), 0
    pool.shutdown(wait=False)  # after a failure, the sender ends with the server
    while received < len(requests):
        numbers, values = np.array(client.receive()).T
        counts[numbers], arrived[numbers] = values, time.monotonic()
        received += len(numbers)
    sending.result()
    return counts, arrived - due


CASES = (serve,)
