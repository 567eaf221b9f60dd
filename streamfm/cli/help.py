"""How `--help` orders the commands, and groups their options."""

from __future__ import annotations

from typing import Any

import click

#: The options that several commands share, under their headings.
_SHARED = {
    "Differences": "--mismatches --edits --exact-start --exact-end --best --degenerate --equate",
    "Fields of records": "--where --by --show",
    "Patterns": "-e --both-strands --whole-words --regex",
    "Reading files": "--format --pattern-format --field --id-field --skip-bad --include --exclude "
    "--newline --encoding --strip-escapes --alphabet",
    "Memory, disk and machines": "--memory --resident --threads --scratch --scratch-size "
    "--scheduler",
    "Output": "--json --stats --quiet --help",
}


class Command(click.Command):
    """A command whose help lists its own options first, then its `sections`, then the shared."""

    def __init__(self, *args: Any, sections: dict[str, str] | None = None, **more: Any) -> None:
        super().__init__(*args, **more)
        self._sections = {**(sections or {}), **_SHARED}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = {
            max(option.opts, key=len): (record[0], f"{option.help}{' Required.' * option.required}")
            for option in self.get_params(ctx)
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx))
        }
        sections = {
            title: [rows.pop(name) for name in names.split() if name in rows]
            for title, names in self._sections.items()
        }
        for title, own in {"Options": list(rows.values()), **sections}.items():
            if own:
                with formatter.section(title):
                    formatter.write_dl(own, col_max=23)


class Program(click.Group):
    """The commands, in the order in which one meets them."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)
