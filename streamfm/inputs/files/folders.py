"""Chooses the files of a folder or an archive: each once, and no side files or excluded ones."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Generic, NamedTuple, TypeVar

from streamfm.errors import InputError, printable
from streamfm.inputs.formats import SEQUENCE_FORMATS, format_by_name, is_archive_name, suffix_of
from streamfm.inputs.messages import first_few, place
from streamfm.inputs.options import InputOptions, Reading

T = TypeVar("T")

#: Files that are never data, whatever their names end in.
_BOOKKEEPING = re.compile(
    r"(^|/)(\._[^/]*|__MACOSX/.*|\.git/(?!lfs/objects/).*|\.no_exist/.*|refs/[^/.]+"
    r"|dataset_infos?\.json|dataset_dict\.json|state\.json|_delta_log/.*)$"
)
_SIDE_NAMES = re.compile(
    r"(?i)(readme|licen[cs]e|copying|citation|change(log|s)|notice|(md5|sha\d+)(check)?sums?"
    r"|checksums?|\.git\w+|\.DS_Store|Thumbs\.db|desktop\.ini|CACHEDIR\.TAG"
    r"|_SUCCESS|(_common)?_metadata)([._-].*)?"
)
#: Notes, checksums, locks, annotation, and the indexes of aligners and BLAST.
_SIDE_SUFFIXES = re.compile(
    r"md|md5|sha\d+|crc|lock|metadata|gff3?|gtf|bed|vcf|tbi|csi|sizes|fai|gzi|dict"
    r"|amb|ann|bwt|pac|sa|alt|bt2l?|ht2l?|ebwt|mmi|[np](hr|in|sq|db|ot|tf|to|js|og|os)"
)
#: The tables in a data package of NCBI, which may be larger than the sequences they describe.
_NCBI_TABLES = re.compile(
    r"(^|/)(dataset_catalog\.json|\w+_report\.jsonl|data_(summary|table)\.tsv|annotation\.jsonl)$"
)


class FolderEntry(NamedTuple, Generic[T]):
    """A file within a folder."""

    file: T
    relative: str  # with slashes
    real: str  # where its links lead; for a member of an archive, its name there
    is_link: bool
    size: int


def is_excluded(relative: str, options: InputOptions) -> bool:
    """Whether `--exclude` names this file or folder, or a folder that holds it."""
    return _matches(relative, options.exclude)


def _matches(relative: str, globs: Sequence[str]) -> bool:
    parts = relative.split("/")
    paths = ["/".join(parts[: end + 1]) for end in range(len(parts))] if globs else []
    plain = [glob.removeprefix("./").rstrip("/") for glob in globs]
    plain += [glob.replace("**/", "") for glob in plain if "**/" in glob]  # ** may match no folder
    return any(fnmatchcase(name, glob) for glob in plain for name in (*parts, *paths))


def choose(
    folder: str, found: list[FolderEntry[T]], reading: Reading, *, is_input: bool = True
) -> list[FolderEntry[T]]:
    """The files of a folder or an archive that are to be read, in the same order.

    `is_input` is false for an archive inside a folder, where --include need not match anything.
    """
    options = reading.options
    chosen = _once_each(found, options)
    if options.include and not chosen and options.format != "text":  # their members may match
        archives = [file for file in found if is_archive_name(file.relative)]
        chosen = _once_each(archives, replace(options, include=()))
    if options.include and not chosen and is_input:
        globs = ", ".join(map(printable, options.include))
        raise InputError(f"{place(folder)}: no file in it matches --include {globs}. Check it.")
    if sides := _side_files(chosen, options, reading.for_patterns):
        reading.warn_once(
            "side files",
            f"{place(folder)}: side files are left out ({len(sides):,}): {first_few(list(sides))}. "
            "To read one, give it as an input of its own.",
        )
        chosen = [file for file in chosen if file.relative not in sides]
    archived = [file.relative for file in chosen if is_archive_name(file.relative)]
    if 0 < len(archived) < len(chosen) and options.format != "text":
        reading.warn_once(
            "archives",
            f"{place(folder)}: the archives in it are read too, and may hold second copies of the "
            f"files: {first_few(archived)}. Leave one out with --exclude {printable(archived[0])}.",
        )
    if hidden := list(dict.fromkeys(filter(None, (_hidden(file.relative) for file in chosen)))):
        reading.warn_once(
            "hidden",
            f"{place(folder)}: hidden folders are read too, and may hold second copies of the "
            f"files: {first_few(hidden)}. Leave one out with --exclude {printable(hidden[0])}.",
        )
    return chosen


def _once_each(found: list[FolderEntry[T]], options: InputOptions) -> list[FolderEntry[T]]:
    """Keeps each file once, however many links lead to it, if the globs choose it.

    Among its names, the one that best tells its format is used.
    """
    names: dict[str, list[int]] = {}
    for number, file in enumerate(found):
        names.setdefault(file.real, []).append(number)
    kept = []
    for numbers in names.values():
        if len(numbers) > 1:
            best = max(_telling(found[number].relative) for number in numbers)
            numbers = [number for number in numbers if _telling(found[number].relative) == best]
            numbers.sort(key=lambda number: found[number].is_link)
        kept += [number for number in numbers if _is_wanted(found[number].relative, options)][:1]
    return [found[number] for number in sorted(kept)]


def _telling(relative: str) -> tuple[bool, bool]:
    """Ranks a name by how much it tells of the file's format."""
    name = relative.rpartition("/")[2]
    return format_by_name(name) is not None, "." in name or bool(_SIDE_NAMES.fullmatch(name))


def _is_wanted(relative: str, options: InputOptions) -> bool:
    is_included = not options.include or _matches(relative, options.include)
    return is_included and not is_excluded(relative, options)


def _side_files(
    files: list[FolderEntry[T]], options: InputOptions, of_patterns: bool
) -> dict[str, None]:
    """The paths of the files that only describe the others, if the folder holds data."""
    data = [file for file in files if not _is_side(file.relative, options)]
    if not data and (options.alphabet in ("dna", "protein") or options.format == "fasta"):
        data = [file for file in files if suffix_of(file.relative) in ("gff", "gff3")]
    formats = {format_by_name(file.relative) for file in data if not _hidden(file.relative)}
    are_entries = of_patterns and options.format == "auto" and "jsonl" in formats
    if not (data and (are_entries or _holds_data(data, files, options))):
        return {}
    kept = {file.relative for file in data} - _tables_of_sequences(data, options)
    return dict.fromkeys(file.relative for file in files if file.relative not in kept)


def _tables_of_sequences(files: list[FolderEntry[T]], options: InputOptions) -> set[str]:
    """The paths of the tables that only describe the sequence files beside them.

    There are none if the options ask for tables to be read.
    """
    formats = [format_by_name(file.relative) for file in files]
    sizes = [f.size for f, format in zip(files, formats, strict=True) if format in SEQUENCE_FORMATS]
    if not sizes or options.fields or options.format not in ("auto", *SEQUENCE_FORMATS):
        return set()
    # With --alphabet, JSON Lines may hold sequences under the key `text`.
    kinds = ("csv", "json", "excel", *["jsonl"] * (options.alphabet == "auto"))
    tables = [f for f, format in zip(files, formats, strict=True) if format in kinds]
    of_ncbi = {file.relative for file in files if _NCBI_TABLES.search(file.relative)}
    is_small = sum(f.size for f in tables if f.relative not in of_ncbi) < max(sum(sizes), 1 << 20)
    return of_ncbi | {file.relative for file in tables if is_small}


def _is_side(relative: str, options: InputOptions) -> bool:
    name = relative.rpartition("/")[2]
    if _BOOKKEEPING.search(relative):
        return True
    if format_by_name(name) not in (None, "text") or name in options.include:
        return False
    return bool(_SIDE_NAMES.fullmatch(name) or _SIDE_SUFFIXES.fullmatch(suffix_of(name)))


def _holds_data(
    data: list[FolderEntry[T]], everything: list[FolderEntry[T]], options: InputOptions
) -> bool:
    """Whether the folder holds sequences, tables or archives, and not plain texts.

    Only then are side files left out. Among texts, a README is one more text.
    """
    if options.format not in ("auto", "text", "lines") or options.alphabet in ("dna", "protein"):
        return True
    if options.format != "auto":
        return False
    if all(is_archive_name(file.relative) for file in data):
        return True
    formats = {format_by_name(file.relative) for file in data if not _hidden(file.relative)}
    has_sequences = bool(formats & set(SEQUENCE_FORMATS)) or any(
        file.relative.endswith(".fai") for file in everything
    )
    if options.fields or (has_sequences and options.alphabet == "auto"):
        return True
    return bool(formats) and formats <= {"parquet", "arrow"}


def _hidden(relative: str) -> str | None:
    """The outermost hidden folder that holds the file."""
    match = re.match(r"(?s)(.*?/)??\.[^/]+(?=/)", relative)
    return match[0] if match else None
