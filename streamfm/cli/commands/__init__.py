"""The program and its commands. A command's work is imported only when it runs."""

from __future__ import annotations

import click

from streamfm.cli.commands import building, inspecting, screening, searching, serving
from streamfm.cli.help import Program


@click.group(
    cls=Program, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="streamfm", message="%(prog)s %(version)s")
def program() -> None:
    """Find which genomes, documents or log lines hold a pattern, in an index of any size.

    \b
      streamfm build genomes.fa.gz -o genomes.sfm
      streamfm count genomes.sfm -e GATTACA
      streamfm locate https://example.org/genomes.sfm primers.fa

    INDEX is a path, an http(s)://, s3://, gs:// or az:// URL, or - for standard input. PATTERNS is
    a file or URL of lines, sequences, JSON or a table, plain or compressed; with neither it nor -e,
    patterns come from standard input. `streamfm COMMAND --help` has a command's options and
    examples.
    """


for _command in (
    *building.COMMANDS,
    *searching.COMMANDS,
    *screening.COMMANDS,
    *serving.COMMANDS,
    *inspecting.COMMANDS,
):
    program.add_command(_command)
