"""Users' files as records, patterns and regions.

`files` lists the inputs, `bytes` reads, decompresses and decodes each, `detect` tells its format,
and `formats` parses it. Each layer streams, and no result depends on where a chunk ends. The code
blocks, so it runs on worker threads. It knows no symbol codes: letters come out as they stand.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamfm.inputs.bed import read_bed_rows as read_bed_rows
    from streamfm.inputs.blocks import PatternBlock as PatternBlock
    from streamfm.inputs.blocks import RecordBlock as RecordBlock
    from streamfm.inputs.formats.copies import EntryWriter as EntryWriter
    from streamfm.inputs.options import InputOptions as InputOptions
    from streamfm.inputs.patterns import parse_patterns as parse_patterns
    from streamfm.inputs.patterns import patterns_from_arguments as patterns_from_arguments
    from streamfm.inputs.records import RecordReader as RecordReader
    from streamfm.inputs.texts import Texts as Texts

# These load on first use, so that `formats` can be imported without numpy.
_HOMES = {
    "bed": ["read_bed_rows"],
    "blocks": ["PatternBlock", "RecordBlock"],
    "patterns": ["patterns_from_arguments", "parse_patterns"],
    "records": ["RecordReader"],
    "options": ["InputOptions"],
    "formats.copies": ["EntryWriter"],
    "texts": ["Texts"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
