"""Prometheus metrics of a running consumer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    start_http_server,
)
from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector

from streamfm.consumer.batcher import Batcher
from streamfm.consumer.requests import Request
from streamfm.errors import StorageError, printable

_SIZES = [4**power for power in range(10)]
_SECONDS = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300]


@contextmanager
def serving_metrics(batcher: Batcher, host: str, port: int) -> Iterator[int]:
    """Serves the metrics from a thread. Yields the port, which is a free one if `port` is 0."""
    try:
        server, thread = start_http_server(port, host, registry_of(batcher))
    except OSError as error:
        raise StorageError(
            f"{printable(host)}:{port}: cannot serve metrics: {error.strerror}; choose another "
            "--metrics-port or --metrics-host"
        ) from error
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()
        thread.join()


def registry_of(batcher: Batcher) -> CollectorRegistry:
    """The metrics of a batcher, which from now on reports to them."""
    registry = CollectorRegistry()
    requests = Counter("streamfm_requests", "Requests answered", registry=registry)
    errors = Counter("streamfm_errors", "Requests answered with an error", registry=registry)
    backlog = Gauge("streamfm_backlog_bytes", "Requests taken, not answered", registry=registry)
    sizes = Histogram("streamfm_batch_size", "Requests a batch", registry=registry, buckets=_SIZES)
    times = Histogram(
        "streamfm_batch_seconds", "Time of a batch's passes", registry=registry, buckets=_SECONDS
    )

    def observe(batch: list[Request], seconds: float) -> None:
        requests.inc(len(batch))
        errors.inc(sum(isinstance(request.outcome, Exception) for request in batch))
        sizes.observe(len(batch))
        times.observe(seconds)

    batcher.observer = observe
    backlog.set_function(lambda: batcher.held_bytes)
    registry.register(_StorageCounters(batcher))
    ProcessCollector(registry=registry)
    return registry


class _StorageCounters(Collector):
    def __init__(self, batcher: Batcher) -> None:
        self._session = batcher.session

    def collect(self) -> Iterator[CounterMetricFamily]:
        stats = self._session.stats
        yield CounterMetricFamily("streamfm_passes", "Passes over the storage", stats.passes)
        yield CounterMetricFamily("streamfm_read_bytes", "Read from the storage", stats.bytes_read)
