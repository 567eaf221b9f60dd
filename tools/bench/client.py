"""A client of `streamfm serve`."""

import json
import resource
import select
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from tools.bench.processes import ONE_CORE, Command, background, check, free_port

#: Requests are pairs of a number and a pattern, and replies pairs of that number and a count.
Requests = list[tuple[int, bytes]]
Replies = list[tuple[int, int]]
_PATIENCE = 120  # seconds; the first reply may wait for kernels to compile
_POST = (
    b"POST /query HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    b"Content-Length: %d\r\n\r\n%b"
)


class Client(NamedTuple):
    """Connections to a running server. One thread may send while another receives."""

    send: Callable[[Requests], None]
    receive: Callable[[], Replies]  #: waits for at least one


@contextmanager
def serving(command: Command) -> Iterator[Client]:
    """A server, and a connection for each request in flight. Connections are used again.

    The client is this plain because a library's would be slower than the server.
    """
    address, idle, connections = ("127.0.0.1", free_port()), [], {}
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 1 << 16), hard))

    def connect() -> socket.socket:
        connection = stack.enter_context(socket.create_connection(address, _PATIENCE))
        connection.settimeout(None)
        connections[connection.fileno()] = connection
        poll.register(connection, select.EPOLLIN)
        return connection

    def send(requests: Requests) -> None:
        for request in requests:
            body = b'{"id": "%d", "pattern": "%s"}\n' % request
            (idle.pop() if idle else connect()).sendall(_POST % (len(body), body))

    def receive() -> Replies:
        check(ready := poll.poll(_PATIENCE), "the server replies")
        bodies = []
        for descriptor, _ in ready:
            connection, response = connections[descriptor], b""
            while not response.endswith(b"}\n"):
                check(more := connection.recv(1 << 12), "the server keeps its connections")
                response += more
            check(response.startswith(b"HTTP/1.1 200"), "the server refuses no request")
            bodies.append(response.partition(b"\r\n\r\n")[2])
            idle.append(connection)
        return [(int(r["id"]), r["count"]) for r in json.loads(b"[%s]" % b",".join(bodies))]

    with (
        background([*command, "--port", address[1]], ONE_CORE) as server,
        select.epoll() as poll,
        ExitStack() as stack,
    ):
        while not idle:
            check(server.poll() is None, "the server starts")
            try:
                idle.append(connect())
            except ConnectionRefusedError:
                time.sleep(0.05)
        yield Client(send, receive)
