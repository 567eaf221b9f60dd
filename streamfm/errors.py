"""The exceptions. A message names the file, the place, the cause and the way out."""

_ESCAPES = {"\t": "\\t", "\n": "\\n", "\r": "\\r", "\\": "\\\\"}


def printable(value: bytes | str) -> str:
    """A user's name or value, escaped so that it stays on one line and cannot steer a terminal."""
    text = value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else value
    return "".join(map(_escape, text))


def _escape(character: str) -> str:
    if character.isprintable() or character in _ESCAPES:
        return _ESCAPES.get(character, character)
    was_byte = "\udc80" <= character <= "\udcff"
    encoded = character.encode("utf-8", "surrogateescape" if was_byte else "surrogatepass")
    return "".join(f"\\x{byte:02x}" for byte in encoded)


class StreamFMError(Exception):
    """The root of every error that streamfm raises on purpose."""


class UsageError(StreamFMError, ValueError):
    """The arguments make no sense together, or not for this index."""


class InputError(StreamFMError):
    """A file to be indexed, a pattern file or a region cannot be read as it stands."""


class StorageError(StreamFMError):
    """Reading or writing failed."""


class IndexChangedError(StorageError):
    """The index was replaced while it was open."""


class OnePassError(StreamFMError):
    """The query needs a second pass over a source that gives only one."""


class IndexFormatError(StreamFMError):
    """The file is not an index, or is a damaged one."""


class NotAnIndexError(IndexFormatError):
    """The file does not start as an index does."""


class IndexVersionError(IndexFormatError):
    """The index was written by a newer release."""


class MemoryBudgetError(StreamFMError):
    """The job cannot be done within the memory budget."""


class CountOnlyError(StreamFMError):
    """The query needs samples, and the index was built without them."""
