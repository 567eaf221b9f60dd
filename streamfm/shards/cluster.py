"""A connection to Dask. Only this module knows it, and imports it on first use.

Dask runs a task again if its worker dies. A result is fetched once, so a retry never counts twice.
A task is one pickled call, opaque to Dask. A scheduler imports this module too, so it has no numba.
A call names private parts of the package, so a worker must have the very same code.
"""

from __future__ import annotations

import asyncio
import logging
import pickle
import re
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from xxhash import xxh3_64

from streamfm.budget import PROCESS_BYTES, Budget, available_memory, format_size
from streamfm.errors import MemoryBudgetError, StorageError, UsageError
from streamfm.storage import display_name
from streamfm.threads import stop

if TYPE_CHECKING:
    from distributed import Client, Future

R = TypeVar("R")
CONNECT_SECONDS = 10
#: How long a result is waited for before each look at the workers.
LOOK_SECONDS = 2.0
_OTHER_RELEASE = "has another release of streamfm"
_log = logging.getLogger("streamfm.cluster")


class Cluster:
    """A client, synchronous or not, as any loop can use it. Cancelling a wait leaves it usable."""

    def __init__(self, client: Client, *, owned: bool) -> None:
        self._client: Any = client
        self._owned = owned
        self._checked: set[str] = set()  # workers' addresses
        self._deserted = False

    @classmethod
    async def connect(cls, scheduler: str | Client) -> Cluster:
        """Connects to an address, or borrows a client. Cancelling leaves nothing open.

        Refuses a cluster whose scheduler or workers lack this release.
        """
        cluster = await cls._reach(scheduler)
        try:
            await cluster._check_scheduler()
            await cluster._check_workers()
        except BaseException:
            await cluster.close()
            raise
        return cluster

    @classmethod
    async def _reach(cls, scheduler: str | Client) -> Cluster:
        try:
            import distributed
        except ImportError:
            raise UsageError(
                "--scheduler needs Dask, which is not installed; add the extra `dask`: in the "
                "checkout, run pip install '.[dask]'"
            ) from None
        if isinstance(scheduler, distributed.Client):
            return cls(scheduler, owned=False)
        if not (isinstance(scheduler, str) and scheduler):  # else Dask would start a cluster
            raise UsageError("the scheduler must be an address or a distributed.Client")
        connect: Any = distributed.Client
        client = connect(
            scheduler, asynchronous=True, set_as_default=False, timeout=CONNECT_SECONDS
        )
        try:
            return cls(await client, owned=True)
        except BaseException as error:
            await _close_quietly(client)
            if not isinstance(error, OSError | ValueError | RuntimeError):
                raise
            raise StorageError(
                f"{display_name(scheduler)}: no Dask scheduler answers there; give the address "
                "that it printed, like tcp://HOST:8786"
            ) from error

    async def capacity(self) -> tuple[int, int | None]:
        """The workers' threads, at least 1, and the least budget of a task, if any is known."""
        workers = [(w["memory_limit"], w["nthreads"]) for w in (await self._workers()).values()]
        shares = [share_of(limit, threads) for limit, threads in workers if limit]
        return max(1, sum(threads for _, threads in workers)), min(shares, default=None)

    async def most_neighbours(self) -> int:
        """The most tasks that run at once on one machine, at least 1."""
        threads: Counter[str] = Counter()
        for worker in (await self._workers()).values():
            threads[worker["host"]] += worker["nthreads"]
        return max([1, *threads.values()])

    def group(self, kind: str, *shared: Any) -> Group:
        """Starts a group of tasks, and sends what they share."""
        return Group(self._client, kind, shared)

    async def result(self, future: Future[Any], name: str) -> Any:
        """Waits for a task, and fetches its result. A failure of the cluster bears `name`."""
        answer = asyncio.ensure_future(
            self._ask(lambda: self._client.gather(future, asynchronous=True), name)
        )
        try:
            while not (await asyncio.wait([answer], timeout=LOOK_SECONDS))[0]:
                await self._look()
            if answer.exception() or self._deserted:  # a worker that came late may be the cause
                await self._look()
            return answer.result()
        finally:
            await stop([answer])

    async def _look(self) -> None:
        with suppress(StorageError):  # a lost scheduler fails the task too, which then has a name
            await self._check_workers()

    async def _workers(self) -> dict[str, Any]:
        self._check_connected()
        facts = await self._ask(lambda: self._client.scheduler.identity(n_workers=-1), "Dask")
        return dict(facts["workers"])

    def _check_connected(self) -> None:
        if self._client.status != "running":
            raise StorageError("the Dask client is not connected; start it, or give an address")

    async def _check_scheduler(self) -> None:
        self._check_connected()
        try:
            await self._ask(lambda: self._client.run_on_scheduler(hold, b""), "Dask")
        except (ImportError, AttributeError):
            raise UsageError(
                "the Dask scheduler cannot import this release of streamfm; install it there, as "
                "on the workers"
            ) from None

    async def _check_workers(self) -> None:
        """Refuses a new worker that has other code, and says so if there is no worker."""
        workers = await self._workers()
        if not workers and not self._deserted:
            _log.warning(
                "the Dask scheduler has no workers; waiting for one. If they have died, see that "
                "they have this release of streamfm, and read their logs"
            )
        elif workers and self._deserted:
            _log.info("the Dask scheduler has workers now")
        self._deserted = not workers
        if not (new := sorted(workers.keys() - self._checked)):
            return
        answers = {}
        with suppress(TimeoutError):  # a worker that hangs is the scheduler's to remove
            async with asyncio.timeout(CONNECT_SECONDS):
                answers = await self._ask(
                    lambda: self._client.run(release, workers=new, on_error="return"), "Dask"
                )
        for address, theirs in answers.items():
            # Dask passes on only the text of a failure to import what it was asked to run.
            if lacking := re.search(r"No module named '(\w+)'", str(theirs)):
                raise _unfit(address, f"cannot import {lacking[1]}")
            if theirs != release() and not isinstance(theirs, OSError):  # which means it has left
                raise _unfit(address, _OTHER_RELEASE)
        self._checked.update(new)

    async def close(self) -> None:
        """Disconnects, unless the client is the caller's. Cancelling cuts the farewell short."""
        if self._owned:
            await _close_quietly(self._client)

    async def _ask(self, request: Callable[[], Awaitable[R]], name: str) -> R:
        from distributed import KilledWorker

        async def on_its_loop() -> R:
            try:
                return await request()
            except KilledWorker:
                cause = "each worker that took it died; see their logs and their memory limit"
            except CancelledError:
                cause = "the scheduler was lost, or cancelled the task; run this again"
            except OSError as error:
                cause = f"the cluster failed: {error}"
            raise StorageError(f"{name}: {cause}")

        loop = self._client.loop.asyncio_loop
        answer = asyncio.wrap_future(asyncio.run_coroutine_threadsafe(on_its_loop(), loop))
        # A cancelled `gather` logs a traceback. Left alone, it ends when its task is released.
        answer.add_done_callback(lambda _: answer.cancelled() or answer.exception())
        return await asyncio.shield(answer)


def _unfit(worker: str, cause: str) -> UsageError:
    return UsageError(
        f"the Dask worker at {worker} {cause}; install the same release on every worker as here, "
        "and restart them"
    )


@cache
def release() -> str:
    """A digest of this package's code. Checkouts that differ may share a version number."""
    digest = xxh3_64()
    for path in sorted(Path(__file__).parents[1].rglob("[!.]*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


async def _close_quietly(client: Any) -> None:
    """A client that is trying to reconnect logs a traceback when it is closed."""
    logger, silence = logging.getLogger("distributed.client"), logging.Filter("nothing")
    logger.addFilter(silence)
    try:
        await client.close()
    finally:
        logger.removeFilter(silence)


class Group:
    """Tasks of one kind. Closing it lets Dask forget those that are left."""

    def __init__(self, client: Any, kind: str, shared: tuple[Any, ...]) -> None:
        self._client, self._numbers = client, count()
        self._name = f"streamfm_{kind}-{uuid.uuid4().hex}"
        self._futures: dict[Any, Any] = {}
        self._shared = None
        if shared:
            key = f"streamfm_patterns-{uuid.uuid4().hex}"
            [self._shared] = self._map(hold, [pickle.dumps(shared, 5)], [key])

    def submit(self, calls: Sequence[Callable[..., Any]]) -> list[Future[Any]]:
        """Submits `call(allowance, *shared)` for each."""
        keys = [(self._name, next(self._numbers)) for _ in calls]
        packed = [pickle.dumps(call, 5) for call in calls]
        options = {"shared": self._shared, "sender": release()}
        return self._map(perform, packed, keys, **options) if calls else []

    def release(self, future: Future[Any]) -> None:
        """Frees a task's result."""
        self._futures.pop(future.key).release()

    def close(self) -> None:
        """Frees every task."""
        while self._futures:
            self._futures.popitem()[1].release()

    def _map(
        self, function: Callable[..., Any], items: list[bytes], keys: list[Any], **shared: Any
    ) -> list[Future[Any]]:
        import dask.config

        if self._client.status != "running":
            raise StorageError("the connection to the Dask scheduler is lost; run this again")
        # Dask's advice is to scatter, but scattered patterns would die with their worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
            futures = self._client.map(function, items, key=keys, pure=False, **shared)
        self._futures.update(zip(keys, futures, strict=True))
        return list(futures)


class Allowance(NamedTuple):
    """What a worker gives one task."""

    budget: Budget
    scratch: Path
    abandoned: Callable[[], bool]  #: whether nobody waits for the result any more


def share_of(memory_limit: int, threads: int) -> int:
    """The budget of one thread's task. Dask spills, and then pauses, above two thirds."""
    return (memory_limit * 2 // 3 - PROCESS_BYTES) // threads


def hold(shared: bytes) -> bytes:
    """The arguments that many tasks share. As a task's result, they outlive any worker."""
    return shared


def perform(call: bytes, shared: bytes | None, sender: str) -> Any:
    """Calls the pickled function with this worker's `Allowance`, and with the shared arguments."""
    from distributed import get_worker

    worker = get_worker()
    if sender != release():
        raise _unfit(worker.address, _OTHER_RELEASE)
    limit = worker.memory_manager.memory_limit or available_memory()
    task = worker.state.tasks[worker.get_current_task()]
    budget = Budget(share_of(limit, worker.state.nthreads))
    allowance = Allowance(budget, Path(worker.local_directory), lambda: task.state == "cancelled")
    try:
        return pickle.loads(call)(allowance, *(pickle.loads(shared) if shared else ()))
    except MemoryBudgetError as error:
        raise MemoryBudgetError(
            f"{error}. That is on a worker, whose memory limit of {format_size(limit)} leaves "
            f"{format_size(max(budget.size, 0))} to each thread; raise the limit, or use fewer"
        ) from None
