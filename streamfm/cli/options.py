"""The options that commands share, gathered into one argument for each concern."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import reduce, wraps
from typing import Any

import click

from streamfm.budget import Budget, parse_size
from streamfm.errors import UsageError
from streamfm.inputs.formats import PATTERN_FORMATS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


@dataclass(frozen=True)
class Target:
    """An index, and how to open it."""

    index: str
    memory: Budget
    resident: int | None
    threads: int | None
    stats: str | None
    scratch: str | None
    scratch_size: int | None
    scheduler: str | None = None


@dataclass(frozen=True)
class PatternInput:
    """Where the patterns come from."""

    patterns: str | None
    arguments: tuple[str, ...]
    pattern_format: str
    field: tuple[str, ...]
    id_field: str | None
    skip_bad: bool
    newline: str
    encoding: str | None
    strip_escapes: bool

    @property
    def path(self) -> str | None:
        """The file or "-", unless the patterns are arguments."""
        return None if self.arguments else "-" if self.patterns is None else self.patterns


def size(_: click.Context, __: click.Parameter, value: str | None) -> int | None:
    """The callback of an option that takes a SIZE."""
    try:
        return None if value is None else parse_size(value)
    except UsageError as error:
        raise click.BadParameter(str(error)) from None


def _last(_: click.Context, option: click.Parameter, values: tuple[str, ...]) -> str | None:
    """Keeps an option's last value. It warns, since users may expect all to count."""
    if len(set(values)) > 1:
        used = f"{option.opts[0]} takes one value, so only the last, {values[-1]!r}, is used"
        click.echo(f"streamfm: warning: {used}", err=True)
    return values[-1] if values else None


def one_standard_input(**sources: str | None) -> None:
    """Refuses two inputs that would both read standard input."""
    readers = [name for name, path in sources.items() if path in ("-", "/dev/stdin", "/dev/fd/0")]
    if len(readers) > 1:
        raise click.UsageError(
            f"{readers[0]} and {readers[1]} cannot both come from standard input; name a file "
            "for one of them."
        )


def _budget(context: click.Context, parameter: click.Parameter, value: str | None) -> Budget:
    return Budget.of(size(context, parameter, value), whole_process=True)


def _folder(_: click.Context, __: click.Parameter, value: str | None) -> str | None:
    if value is not None and not os.path.isdir(value):
        raise click.BadParameter(f"there is no folder {value!r}.")
    return value


def together(*decorators: Decorator) -> Decorator:
    return lambda function: reduce(lambda inner, wrap: wrap(inner), reversed(decorators), function)


def _gathered(name: str, kind: type[Target | PatternInput]) -> Decorator:
    """Replaces the options that are named like the fields of `kind` by one instance of it."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def gather(**options: Any) -> Any:
            own = {f.name: options.pop(f.name) for f in fields(kind) if f.name in options}
            return function(**options, **{name: kind(**own)})

        return gather

    return decorate


quiet = click.option("-q", "--quiet", is_flag=True, help="No progress, notices or warnings.")
memory = click.option(
    "--memory",
    metavar="SIZE",
    callback=_budget,
    help="Cap on the whole process's memory, like 512M or 4G. Default: half of what is available.",
)
threads = click.option(
    "--threads",
    metavar="N",
    type=click.IntRange(1),
    help="How many threads may work at once. Default: the cores available.",
)
scratch = click.option(
    "--scratch", metavar="DIR", callback=_folder, help="Where temporary files go."
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run the shards on this Dask cluster."
)


def reading(default_field: str) -> Decorator:
    """The options that files to index and pattern files share."""
    return together(
        click.option(
            "--field",
            metavar="PATH",
            multiple=True,
            help="The key or column to read, such as text or messages.content. May be repeated. "
            f"Default: {default_field}.",
        ),
        click.option(
            "--id-field",
            metavar="PATH",
            multiple=True,
            callback=_last,
            help="The key or column of names. Default: id.",
        ),
        click.option("--skip-bad", is_flag=True, help="Skip malformed entries, and count them."),
        click.option(
            "--newline",
            type=click.Choice(["any", "lf"]),
            default="any",
            help="With lf, a lone CR does not end a line, as in grep. Default: any.",
        ),
        click.option(
            "--encoding", metavar="NAME", help="Convert from this encoding, such as cp1252."
        ),
        click.option(
            "--strip-escapes", is_flag=True, help="Remove a terminal's colour codes from the input."
        ),
    )


globs = together(
    click.option("--include", metavar="GLOB", multiple=True, help="In folders, read only these."),
    click.option("--exclude", metavar="GLOB", multiple=True, help="In folders, leave these out."),
)
where = click.option(
    "--where",
    metavar="TEST",
    multiple=True,
    help="Only the records that pass, as in 'file=*.fna' or 'date>=2024-06'. May be repeated.",
)
show = click.option(
    "--show", metavar="FIELD", multiple=True, help="Add a column for this field. May be repeated."
)
whole_words = click.option(
    "-w", "--whole-words", is_flag=True, help="Match only whole words of the text, as grep -w does."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON Lines with named keys.")

#: INDEX and the options for opening it, which a command gets as `target`. That includes
#: --scheduler if the command declares it.
target = together(
    click.argument("index"),
    memory,
    click.option(
        "--resident",
        metavar="SIZE",
        callback=size,
        help="How much of the index may stay in memory; 0 streams it.",
    ),
    threads,
    scratch,
    click.option(
        "--scratch-size",
        metavar="SIZE",
        callback=size,
        help="The most that temporary files may take. Default: half of what is free, up to 32G.",
    ),
    click.option("--stats", metavar="FILE", help="Write the work done to this file, as JSON."),
    _gathered("target", Target),
)

#: What every query of patterns takes, as `target`, `source`, `both_strands`, `as_json`, `quiet`.
query = together(
    click.option(
        "-e", "arguments", metavar="PATTERN", multiple=True, help="A pattern. May be repeated."
    ),
    click.option(
        "--pattern-format",
        metavar="FORMAT",
        type=click.Choice(PATTERN_FORMATS),
        default="auto",
        help=f"One of {', '.join(PATTERN_FORMATS)}. With text the whole file is one pattern. "
        "Default: auto.",
    ),
    reading("pattern, else text"),
    click.option(
        "--both-strands/--forward-only",
        default=None,
        help="In DNA, whether to search for the reverse complement too.",
    ),
    as_json,
    target,
    click.argument("patterns", required=False),
    scheduler,
    quiet,
    _gathered("source", PatternInput),
)
