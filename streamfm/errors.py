"""The exceptions. A message names the file, the place, the cause and the way out."""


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


class IndexVersionError(IndexFormatError):
    """The index was written by a newer release."""


class MemoryBudgetError(StreamFMError):
    """The job cannot be done within the memory budget."""
