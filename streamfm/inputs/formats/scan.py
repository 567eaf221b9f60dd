"""The kernel that parses FASTA, FASTQ and plain lines, for records and patterns alike.

It can stop and resume anywhere in a line, so a chromosome on one line takes no memory. What it
cannot judge yet (an unfinished header, blanks that may end a line) it leaves for the next call.
Start at `scan`, at the end of this file; all the other functions are compiled into it.

LF and CRLF end a line, and so may CR. The caller never cuts a CRLF in two, and puts a LF at
`data[end]`. Bytes are moved a word at a time, so every byte array has `PADDING` to spare.
"""

from __future__ import annotations

from typing import NamedTuple

from streamfm.arrays import Bytes, Ints
from streamfm.inputs.formats import FASTA, FASTQ, PATTERN_LINES, RECORD_LINES
from streamfm.jit import (
    equal_mask,
    inline,
    lean_kernel,
    load_word,
    store_word,
    trailing_zeros,
    unsigned,
)

LONGEST_HEADER = 1 << 20
PADDING = 96

# What a line is. The part of an entry that is due next is one of NOTHING, SEQUENCE and QUALITY.
NOTHING, SEQUENCE, QUALITY, HEADER, PLAIN, SKIPPED = range(6)
# Faults.
NO_HEADER, LONG_HEADER, STRAY_HEADER, BINARY, PROSE = range(1, 6)
NO_PLUS, FEW_QUALITIES, MANY_QUALITIES = range(6, 9)
# What the lines of FASTA are expected to hold.
ANYTHING, DNA, PROTEIN = range(3)

# The places in `Buffers.state`, which carries all of this from one call to the next.
COUNT, TEXT_SIZE, NAMES_SIZE, ENTRIES_SIZE = range(4)  # what the output holds
LINE, KIND = range(4, 6)  # the current line's number, and what it is if it has been begun
DUE, ENTRY_LINE = range(6, 8)  # the current entry's next part, and its first line
OWED, OWED_LINES = range(8, 10)  # how far the qualities are behind the sequence
FAULT, GAP_LINE, ODD_LINE = range(10, 13)  # the last two: the first lines with such symbols
EXPECTED, OTHER_END = range(13, 15)  # settings; the second is CR, or LF if only that ends a line
# For wrapped qualities: what was owed a line ago, the first line's width, whether another's
# differed, and the lines since one that could be the next entry's header (0 if there was none).
OWED_BEFORE, WIDTH, RAGGED, SINCE_DOUBT = range(15, 19)
WHOLE_HEADER = 19  # a setting: if true, an entry is named by all of its header, not its first word
SLOTS = 20
#: A line of FASTA that is shorter than this is judged whole, to tell prose from sequence.
_LONGEST_PROSE = 1024
#: Sequences are spaced in blocks of this many letters, and words are shorter.
_BLOCK = 10

_LF, _CR, _TAB, _SPACE, _GREATER, _AT, _PLUS, _SEMICOLON, _HASH = b"\n\r\t >@+;#"
_ZERO, _NINE, _DASH, _DOT, _TILDE = b"09-.~"
_PERCENT, _BANG, _SLASH, _COLON, _EQUALS, _COMMA, _QUOTE, _LESS = b'%!/:=,"<'
_LOWER_A, _LOWER_Z, _CASE_BIT = b"az "
#: A bit for each letter that is no code for a base, counted from a.
_NOT_BASES = sum(1 << (letter - _LOWER_A) for letter in b"efjlopqz")
_UTF8_MARK, _MARK_SIZE, _THREE_BYTES = 0xBFBBEF, 3, 0xFFFFFF
_BARE_PLUS = int.from_bytes(b"\n+\n", "little")
_NO_BREAK_LEAD, _NO_BREAK_TAIL = "\N{NO-BREAK SPACE}".encode()
#: The bit that letters have, and that digits, blanks and punctuation lack.
_LETTER_BITS = 0x4040404040404040


class Buffers(NamedTuple):
    """The kernel's input, output and state."""

    data: Bytes
    prefix: Bytes  # of the names of record lines
    text: Bytes
    names: Bytes
    entries: Bytes
    starts: Ints  # for each entry begun: where it starts in `text`,
    name_starts: Ints  # in `names`,
    entry_starts: Ints  # in `entries`,
    lines: Ints  # and in the file
    state: Ints


@inline
def _is_blank(byte: int) -> bool:
    return byte == _SPACE or _TAB <= byte <= _CR


@inline
def _line_end(data: Bytes, at: int, other_end: int) -> int:
    while True:
        ends = equal_mask(data, at, _LF) | equal_mask(data, at, other_end)
        if ends:
            return at + trailing_zeros(ends)
        at += 64


@inline
def _skip_blanks(data: Bytes, first: int, last: int) -> int:
    while first < last and _is_blank(data[unsigned(first)]):
        first += 1
    return first


@inline
def _drop_blanks(data: Bytes, first: int, last: int) -> int:
    while first < last and _is_blank(data[unsigned(last - 1)]):
        last -= 1
    return last


@inline
def _append(data: Bytes, first: int, last: int, out: Bytes, size: int) -> int:
    done = 0
    while done < last - first:
        store_word(out, size + done, load_word(data, first + done))
        done += 8
    return size + last - first


@inline
def _append_letters(data: Bytes, first: int, last: int, out: Bytes, size: int) -> bool:
    """Copies the bytes, and tells whether all lay in 0x40 to 0x7F and so need no closer look."""
    done, others = 0, 0
    while done < last - first:
        word = load_word(data, first + done)
        store_word(out, size + done, word)
        unlike = (~word | (word >> 1)) & _LETTER_BITS
        left = last - first - done
        others |= unlike if left >= 8 else unlike & ((1 << (8 * left)) - 1)
        done += 8
    return others == 0


@inline
def _append_number(number: int, out: Bytes, size: int) -> int:
    end, rest = size + 1, number // 10
    while rest:
        end, rest = end + 1, rest // 10
    for at in range(end - 1, size - 1, -1):
        out[unsigned(at)] = _ZERO + number % 10
        number //= 10
    return end


@inline
def _sift_sequence(data: Bytes, first: int, last: int, out: Bytes, state: Ints, layout: int) -> int:
    """Copies a line's symbols without its blanks, numbers and comment. Returns the new size."""
    size = state[TEXT_SIZE]
    while first < last:
        byte = data[unsigned(first)]
        first += 1
        if byte == _NO_BREAK_LEAD and data[unsigned(first)] == _NO_BREAK_TAIL:
            first += 1
        elif byte == _GREATER or byte == 0:
            state[FAULT] = STRAY_HEADER if byte else BINARY
            break
        elif byte == _SEMICOLON and layout == FASTA:
            state[KIND] = SKIPPED
            break
        elif not (_is_blank(byte) or (_ZERO <= byte <= _NINE and layout == FASTA)):
            if _DASH <= byte <= _DOT and not state[GAP_LINE]:
                state[GAP_LINE] = state[LINE]
            if (byte < _SPACE or byte > _TILDE) and not state[ODD_LINE]:
                state[ODD_LINE] = state[LINE]
            out[unsigned(size)] = byte
            size += 1
    return int(size)


@inline
def _is_prose(data: Bytes, first: int, last: int, expected: int) -> bool:
    """Whether a line has the punctuation of a message, or words that a sequence would not have."""
    word, after_word, has_words, has_strange = 0, False, False, False
    for at in range(first, last):
        byte = data[unsigned(at)]
        if byte == _SEMICOLON:
            break
        if byte in (_COLON, _EQUALS, _COMMA, _QUOTE, _LESS):
            return True
        letter = byte | _CASE_BIT
        if _LOWER_A <= letter <= _LOWER_Z:
            word, has_words = word + 1, has_words or after_word
            if expected == DNA:
                has_strange |= (_NOT_BASES >> (letter - _LOWER_A)) & 1 != 0
            else:
                has_strange |= byte == letter
        elif _is_blank(byte):
            word, after_word = 0, after_word or 0 < word < _BLOCK
    return has_words and has_strange


@inline
def _fasta_line(lead: int, second: int, state: Ints) -> int:
    """What a line of FASTA is, by its first bytes that are not blank."""
    if lead == _GREATER:
        return HEADER
    if _is_blank(lead) or lead in (_SEMICOLON, _HASH):
        return SKIPPED
    if lead <= _AT and state[EXPECTED] != ANYTHING:
        if lead in (_PERCENT, _BANG) or (lead == _SLASH and second == _SLASH):
            return SKIPPED
        if lead == _AT:
            state[FAULT] = PROSE
    if state[DUE] == NOTHING:
        state[FAULT] = NO_HEADER
    return SEQUENCE


@inline
def _watch_qualities(lead: int, state: Ints) -> None:
    """Keeps the next entry from passing for the rest of qualities that are too short.

    Qualities may take more lines than the sequence did, and any may start with '@' or '+'. Such
    lines are an entry if '+' comes two lines after '@', and they are not wrapped at one width.
    """
    width, state[OWED_BEFORE] = state[OWED_BEFORE] - state[OWED], state[OWED]
    if state[WIDTH] <= 0:
        state[WIDTH] = width
    elif width != state[WIDTH]:
        state[RAGGED] = 1
    if lead == _PLUS and state[SINCE_DOUBT] == 2 and state[RAGGED]:
        state[FAULT] = FEW_QUALITIES
    if lead == _AT and state[OWED_LINES] <= 0:
        state[SINCE_DOUBT] = 1
    elif state[SINCE_DOUBT]:
        state[SINCE_DOUBT] += 1
    state[OWED_LINES] -= 1


@inline
def _fastq_line(lead: int, state: Ints) -> int:
    """What a line of FASTQ is. Only counting tells qualities from a header."""
    if state[DUE] == SEQUENCE:
        if lead == _PLUS:
            state[DUE] = QUALITY
            state[OWED_BEFORE] = state[WIDTH] = state[RAGGED] = 0
            return SKIPPED
        if lead == _AT:
            state[FAULT] = NO_PLUS
        state[OWED_LINES] += not _is_blank(lead)
        return SEQUENCE
    if state[DUE] == QUALITY and (state[OWED] or lead != _AT):
        if not _is_blank(lead):
            _watch_qualities(lead, state)
        return QUALITY
    if lead != _AT and not _is_blank(lead):
        state[FAULT] = NO_HEADER
    return HEADER if lead == _AT else SKIPPED


@inline
def _begin_entry(buffers: Buffers, first: int, last: int, layout: int) -> None:
    """Notes where an entry starts, and names it after its first line or that line's number."""
    state = buffers.state
    number, size = unsigned(state[COUNT]), state[NAMES_SIZE]
    buffers.starts[number] = state[TEXT_SIZE]
    buffers.name_starts[number] = size
    buffers.entry_starts[number] = state[ENTRIES_SIZE]
    buffers.lines[number] = state[ENTRY_LINE] = state[LINE]
    state[COUNT] += 1
    state[DUE], state[OWED], state[OWED_LINES], state[SINCE_DOUBT] = SEQUENCE, 0, 0, 0
    if layout == RECORD_LINES:
        size = _append(buffers.prefix, 0, len(buffers.prefix) - PADDING, buffers.names, size)
        state[NAMES_SIZE] = _append_number(state[LINE], buffers.names, size)
    elif layout != PATTERN_LINES:
        first = end = _skip_blanks(buffers.data, first + 1, last)
        while not _is_blank(buffers.data[unsigned(end)]):
            end += 1
        end = max(end, last) if state[WHOLE_HEADER] else end
        state[NAMES_SIZE] = _append(buffers.data, first, end, buffers.names, size)


@inline
def _take(
    data: Bytes, first: int, last: int, text: Bytes, state: Ints, layout: int, judge: bool
) -> None:
    """Takes in a line, or a part of one. With `judge`, prose is a fault."""
    size = state[TEXT_SIZE]
    if state[KIND] == PLAIN:
        state[TEXT_SIZE] = _append(data, first, last, text, size)
    elif state[KIND] == SEQUENCE:
        if _append_letters(data, first, last, text, size):
            state[TEXT_SIZE] += last - first
        elif judge and state[EXPECTED] and _is_prose(data, first, last, state[EXPECTED]):
            state[FAULT] = PROSE
        else:
            state[TEXT_SIZE] = _sift_sequence(data, first, last, text, state, layout)
        state[OWED] += state[TEXT_SIZE] - size
    elif state[KIND] == QUALITY:
        state[OWED] -= last - first
        if state[OWED] < 0:
            state[FAULT] = MANY_QUALITIES


@inline
def _take_tidy_fastq(buffers: Buffers, at: int, stop: int, end: int, keep: bool) -> int:
    """Takes the entry whose header is `data[at:stop]` in one step, if it is four tidy lines.

    Returns where the entry ends, or 0 to leave it to be read line by line, which is slower.
    """
    data, state = buffers.data, buffers.state
    if stop == end or data[unsigned(at)] != _AT or stop - at > LONGEST_HEADER:
        return 0
    sequence = stop + 1
    plus = _line_end(data, sequence, _CR) + 1
    quality = plus + 2
    last = quality + plus - 1 - sequence
    if last >= end or load_word(data, plus - 1) & _THREE_BYTES != _BARE_PLUS:
        return 0
    if _line_end(data, quality, _CR) != last or data[unsigned(last)] != _LF:
        return 0
    if _is_blank(data[unsigned(quality)]) or _is_blank(data[unsigned(last - 1)]):
        return 0
    if data[unsigned(sequence)] == _AT:
        return 0
    if not _append_letters(data, sequence, plus - 1, buffers.text, state[TEXT_SIZE]):
        return 0
    _begin_entry(buffers, at, stop, FASTQ)
    if keep:
        state[ENTRIES_SIZE] = _append(data, at, last + 1, buffers.entries, state[ENTRIES_SIZE])
    state[TEXT_SIZE] += last - quality
    state[DUE] = NOTHING
    state[LINE] += 4
    return last + 1


@inline
def _take_tidy_fasta(buffers: Buffers, at: int, stop: int, end: int, keep: bool) -> int:
    """Takes the line `data[at:stop]` and those after it, as long as they are letters and a LF.

    Returns where they end.
    """
    data, state = buffers.data, buffers.state
    first, size, lines = at, state[TEXT_SIZE], 0
    while stop < end and data[unsigned(at)] > _AT and data[unsigned(stop)] == _LF:
        if not _append_letters(data, at, stop, buffers.text, size):
            break
        size, lines, at = size + stop - at, lines + 1, stop + 1
        stop = _line_end(data, at, _CR)
    if keep:
        state[ENTRIES_SIZE] = _append(data, first, at, buffers.entries, state[ENTRIES_SIZE])
    state[TEXT_SIZE] = size
    state[LINE] += lines
    return at


@lean_kernel
def scan(
    buffers: Buffers, at: int, end: int, layout: int, trim: bool, keep: bool, limit: int
) -> int:
    """Parses `data[at:end]` until a fault, or until the entries or `limit` bytes of names run out.

    `trim` drops blanks from the ends of lines, and `keep` copies each entry as it stands.
    Returns how far it got.
    """
    data, state = buffers.data, buffers.state
    other_end = state[OTHER_END]
    while at < end and state[COUNT] < len(buffers.starts) and state[NAMES_SIZE] < limit:
        stop = _line_end(data, at, other_end)
        whole, fresh = stop < end, state[KIND] == NOTHING
        if layout == FASTQ and fresh and state[DUE] == NOTHING:
            after = _take_tidy_fastq(buffers, at, stop, end, keep)
        elif layout == FASTA and fresh and state[DUE] == SEQUENCE:
            after = _take_tidy_fasta(buffers, at, stop, end, keep)
        else:
            after = 0
        if after > at:
            at = after
            continue
        start = at
        if fresh and stop - at >= _MARK_SIZE and load_word(data, at) & _THREE_BYTES == _UTF8_MARK:
            start += _MARK_SIZE  # on any line, because files get concatenated
        first = _skip_blanks(data, start, stop) if trim and fresh else start
        last = stop
        judge = layout == FASTA and fresh and stop - at < _LONGEST_PROSE
        if judge and not whole:
            break
        if other_end == _LF and whole and last > first and data[unsigned(last - 1)] == _CR:
            last -= 1
        if not whole and last > first and data[unsigned(last - 1)] == _NO_BREAK_LEAD:
            last -= 1
        last = _drop_blanks(data, first, last) if trim else last
        if not whole and (last == first or (fresh and stop - at < _MARK_SIZE)):
            break
        if fresh:
            if layout == FASTA:
                kind = _fasta_line(data[unsigned(first)], data[unsigned(first + 1)], state)
            elif layout == FASTQ:
                kind = _fastq_line(data[unsigned(first)], state)
            else:
                kind = PLAIN if first < last or layout == RECORD_LINES else SKIPPED
            if kind == HEADER and stop - at > LONGEST_HEADER:
                state[FAULT] = LONG_HEADER
            if state[FAULT] or (kind == HEADER and not whole):
                break
            if kind in (HEADER, PLAIN):
                _begin_entry(buffers, first, last, layout)
            state[KIND] = kind
        _take(data, first, last, buffers.text, state, layout, judge)
        if state[FAULT]:
            break
        at = stop + 1 if whole else last
        if whole and at < end and data[unsigned(stop)] == _CR and data[unsigned(at)] == _LF:
            at += 1
        if keep and state[DUE] != NOTHING:
            state[ENTRIES_SIZE] = _append(data, start, at, buffers.entries, state[ENTRIES_SIZE])
        if whole:
            if state[KIND] == PLAIN or (state[KIND] == QUALITY and not state[OWED]):
                state[DUE] = NOTHING
            state[KIND] = NOTHING
            state[LINE] += 1
    return at
