"""Which files the inputs stand for, and how much they hold."""

from streamfm.inputs.files.listing import File, FileShare, Input, list_files

__all__ = ["File", "FileShare", "Input", "list_files"]
