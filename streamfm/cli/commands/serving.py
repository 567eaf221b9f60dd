"""The arguments and help of the commands that answer requests."""

from __future__ import annotations

import math
from importlib.util import find_spec
from typing import Any

import click
from click.core import ParameterSource

from streamfm.cli import options
from streamfm.cli.help import Command
from streamfm.cli.runner import run_from
from streamfm.errors import UsageError

_QUEUE_OPTIONS = "requests", "replies", "group", "reclaim_after"


def _finite(_: click.Context, __: click.Parameter, value: float) -> float:
    if not math.isfinite(value):
        raise click.BadParameter(f"{value} is not a length of time.")
    return value


def _timing(request_seconds: float) -> options.Decorator:
    """The options for how long a request may wait, and how long it may take."""
    return options.together(
        click.option(
            "--max-wait",
            metavar="MS",
            type=click.FloatRange(0),
            default=2,
            callback=_finite,
            help="How long a request waits for others, if no batch is running. Default: 2.",
        ),
        click.option(
            "--request-seconds",
            metavar="SECONDS",
            type=click.FloatRange(0),
            default=request_seconds,
            callback=_finite,
            help=f"End a request that takes longer; 0 sets no limit. Default: {request_seconds}.",
        ),
    )


@click.command(
    cls=Command,
    sections={
        "Redis": "--redis --requests --replies --group --reclaim-after",
        "Metrics": "--metrics-port --metrics-host",
    },
)
@_timing(request_seconds=0)
@click.option("--redis", metavar="URL", help="Serve Redis Streams, not standard input.")
@click.option(
    "--requests",
    metavar="KEY",
    default="streamfm:requests",
    help="The stream to read. Default: streamfm:requests.",
)
@click.option(
    "--replies",
    metavar="KEY",
    default="streamfm:replies",
    help="The stream to write. Default: streamfm:replies.",
)
@click.option(
    "--group", metavar="NAME", default="streamfm", help="The consumer group. Default: streamfm."
)
@click.option(
    "--reclaim-after",
    metavar="SECONDS",
    type=click.FloatRange(0.1, 86400),
    default=20,
    callback=_finite,
    help="When to take over a silent consumer's requests. Default: 20.",
)
@click.option(
    "--metrics-port",
    metavar="PORT",
    type=click.IntRange(0, 65535),
    help="Serve Prometheus metrics.",
)
@click.option(
    "--metrics-host",
    metavar="HOST",
    default="127.0.0.1",
    help="Where to serve them. Default: 127.0.0.1.",
)
@options.target
@options.quiet
def consume(**given: Any) -> None:
    """Answer requests as they arrive, in shared passes.

    Reads a JSON object per line and writes one per line, until the input ends or SIGTERM comes.
    "op" names the query as the library does, such as count (the default), locate, screen or
    extract, and that query's options are further keys.

    \b
      echo '{"id": "a", "pattern": "GATTACA"}' | streamfm consume genomes.sfm
      streamfm consume genomes.sfm --redis redis://localhost --metrics-port 9464
    """
    _check_needed("redis", *_QUEUE_OPTIONS)
    _check_needed("metrics_port", "metrics_host")
    queue = {name: given.pop(name) for name in _QUEUE_OPTIONS}
    if given["redis"] is None:
        options.one_standard_input(INDEX=given["target"].index, requests="-")
    else:
        _check_extra("redis", "redis")
        if queue["requests"] == queue["replies"]:
            raise click.UsageError("--requests and --replies must be different keys.")
    if given["metrics_port"] is not None:
        _check_extra("prometheus_client", "metrics")
    run_from("consume", "consume", {**given, "queue": queue})


@click.command(cls=Command)
@click.option(
    "--host",
    metavar="HOST",
    default="127.0.0.1",
    help="The address to listen on. Default: 127.0.0.1.",
)
@click.option(
    "--port",
    metavar="PORT",
    type=click.IntRange(0, 65535),
    default=8080,
    help="The port to listen on; 0 picks a free one. Default: 8080.",
)
@click.option("--token-file", metavar="FILE", help="Require this file's text as a bearer token.")
@click.option(
    "--allow-host",
    metavar="NAME",
    multiple=True,
    help="Also answer to this host name, such as a proxy's. May be repeated.",
)
@_timing(request_seconds=60)
@options.target
@options.quiet
def serve(**given: Any) -> None:
    """Answer queries over HTTP, and show a page to search from.

    POST /query takes a message of `consume`, or an array of them, and all callers share passes.
    GET / is the page; there are also /info, /health and /metrics. It runs until SIGTERM comes.

    \b
      streamfm serve genomes.sfm
      curl --json '{"pattern": "GATTACA"}' http://127.0.0.1:8080/query
      streamfm serve genomes.sfm --host 0.0.0.0 --token-file token.txt
    """
    if not given["host"]:
        raise click.UsageError("--host is empty; give an address, such as 127.0.0.1 or 0.0.0.0.")
    run_from("serve", "serve", given)


def _check_needed(option: str, *dependents: str) -> None:
    context = click.get_current_context()
    for name in dependents:
        given = context.get_parameter_source(name) is not ParameterSource.DEFAULT
        if given and context.params[option] is None:
            raise click.UsageError(f"--{name} needs --{option}.".replace("_", "-"))


def _check_extra(module: str, extra: str) -> None:
    if not find_spec(module):
        raise UsageError(
            f"the {extra} extra is not installed; in streamfm's checkout, run "
            f"pip install '.[{extra}]'"
        )


COMMANDS = [consume, serve]
