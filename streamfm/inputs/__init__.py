"""Users' files as records, patterns and regions.

Every reader goes through the same layers: read (`chunks`), `decompress`, `decode`, split into
lines and parse. Each layer streams, and no result depends on where a chunk ends. The code is
synchronous, for worker threads, and knows no symbol codes: letters come out as they stand.
"""

from streamfm.inputs.bed import read_bed
from streamfm.inputs.patterns import PatternBlock, patterns_from_arguments, read_patterns
from streamfm.inputs.records import RecordBlock, RecordReader

__all__ = [
    "PatternBlock",
    "RecordBlock",
    "RecordReader",
    "patterns_from_arguments",
    "read_bed",
    "read_patterns",
]
