"""Operations as the write log stores them: a header, some numbers and some strings. docs/format.md lists those."""

import dataclasses
import enum
import itertools
import struct
from collections.abc import Iterator, Sequence

from engine.arrays import BLOCK_BYTES, Bytes
from engine.datapath.lun import MAX_LUN_BLOCKS, MAX_LUN_BYTES, MAX_NAME_BYTES, NOTE_BYTES, Attributes
from engine.datapath.operations import (
    Annotate,
    Clear,
    Clone,
    Copy,
    Create,
    Destroy,
    Discard,
    Note,
    Operation,
    Rename,
    SetAttributes,
    Share,
    Unlink,
    Write,
    WriteBytes,
)
from engine.encoding.cell_words import PAGE_CELLS
from engine.errors import Corruption
from engine.mapping.entries import MAX_HEIGHT

# sequence, code, count of numbers, count of strings
_HEADER = struct.Struct("<qHHI")
_NUMBERS_PER_COPY = 4


class Code(enum.IntEnum):
    """The number in an operation's header that says what kind it is."""

    WRITE = 1
    ATTRIBUTES = 2
    CREATE = 3
    UNLINK = 4
    DESTROY = 5
    RENAME = 6
    CLEAR = 7
    SHARE = 8
    CLONE = 9
    # These need the feature BYTE_RANGES.
    WRITE_BYTES = 10
    DISCARD = 11
    # This needs the feature NOTES.
    ANNOTATE = 12


def encode_operation(sequence: int, operation: Operation) -> bytes:
    """Returns the stored form. `engine.datapath.sequencer` gives writes the same one by itself, without the copy."""
    return encode_fields(sequence, *_fields(operation))


def encode_fields(sequence: int, code: int, numbers: Sequence[int], strings: Sequence[Bytes]) -> bytes:
    layout = f"{_HEADER.format}{len(numbers)}q{len(strings)}I"
    head = struct.pack(layout, sequence, code, len(numbers), len(strings), *numbers, *map(len, strings))
    return b"".join((head, *strings))


def _fields(operation: Operation) -> tuple[Code, list[int], Sequence[Bytes]]:
    match operation:
        case Write(lun, first_block, size, time_ns, data):
            return Code.WRITE, [lun, first_block, size, time_ns], [data]
        case WriteBytes(lun, offset, size, time_ns, data):
            return Code.WRITE_BYTES, [lun, offset, size, time_ns], [data]
        case Discard(lun, offset, length, size, time_ns):
            return Code.DISCARD, [lun, offset, length, size, time_ns], []
        case SetAttributes(lun, attributes):
            return Code.ATTRIBUTES, [lun, *attributes], []
        case Create(parent, mode, uid, gid, time_ns, name, content):
            return Code.CREATE, [parent, mode, uid, gid, time_ns], [name, content]
        case Unlink(inode, time_ns):
            return Code.UNLINK, [inode, time_ns], []
        case Destroy(inodes):
            return Code.DESTROY, inodes, []
        case Rename(inode, parent, replaced, exchange, time_ns, name):
            return Code.RENAME, [inode, parent, replaced, exchange, time_ns], [name]
        case Clear(lun, first_block, block_count, size, time_ns, edges):
            return Code.CLEAR, [lun, first_block, block_count, size, time_ns, *edges], list(edges.values())
        case Share():
            return Code.SHARE, list(dataclasses.astuple(operation)), []
        case Clone(time_ns, copies):
            numbers = [
                n for copy in copies for n in (copy.source, copy.parent, copy.replaced, copy.permissions)
            ]
            return (
                Code.CLONE,
                [time_ns, *numbers],
                [text for copy in copies for text in (copy.name, copy.identity)],
            )
        case Annotate(clone, notes):
            _, numbers, strings = _fields(clone)
            targets = [n for note in notes for n in (note.inode, note.number)]
            return (
                Code.ANNOTATE,
                [len(notes), *targets, *numbers],
                [*(note.content for note in notes), *strings],
            )


def decode_operations(data: bytes) -> Iterator[tuple[int, Operation]]:
    """Yields each operation of a record with its sequence number, until it meets one that is wrong."""
    offset = 0
    try:
        while offset < len(data):
            sequence, code, number_count, string_count = _HEADER.unpack_from(data, offset)
            layout = struct.Struct(f"<{number_count}q{min(string_count, len(data))}I")
            values = layout.unpack_from(data, offset + _HEADER.size)
            offset += _HEADER.size + layout.size
            strings = []
            for length in values[number_count:]:
                strings.append(data[offset : offset + length])
                offset += length
            if offset > len(data):
                raise Corruption("an operation in the write log is cut short")
            operation = _operation(code, values[:number_count], strings)
            if not _is_possible(operation):
                raise Corruption("an operation in the write log is impossible")
            yield sequence, operation
    except (struct.error, ValueError) as error:
        raise Corruption("an operation in the write log is malformed") from error


def _operation(code: int, numbers: Sequence[int], strings: list[bytes]) -> Operation:
    match code, numbers, strings:
        case Code.WRITE, [lun, first_block, size, time_ns], [data]:
            return Write(lun, first_block, size, time_ns, data)
        case Code.WRITE_BYTES, [lun, offset, size, time_ns], [data]:
            return WriteBytes(lun, offset, size, time_ns, data)
        case Code.DISCARD, [lun, offset, length, size, time_ns], []:
            return Discard(lun, offset, length, size, time_ns)
        case Code.ATTRIBUTES, [lun, *attributes], [] if len(attributes) == len(Attributes._fields):
            return SetAttributes(lun, Attributes(*attributes))
        case Code.CREATE, [parent, mode, uid, gid, time_ns], [name, content]:
            return Create(parent, mode, uid, gid, time_ns, name, content)
        case Code.UNLINK, [inode, time_ns], []:
            return Unlink(inode, time_ns)
        case Code.DESTROY, inodes, []:
            return Destroy(list(inodes))
        case Code.RENAME, [inode, parent, replaced, exchange, time_ns], [name]:
            return Rename(inode, parent, replaced, bool(exchange), time_ns, name)
        case Code.CLEAR, [lun, first_block, block_count, size, time_ns, *edges], contents:
            return Clear(
                lun, first_block, block_count, size, time_ns, dict(zip(edges, contents, strict=True))
            )
        case Code.SHARE, fields, [] if len(fields) == len(dataclasses.fields(Share)):
            return Share(*fields)
        case Code.CLONE, fields, texts:
            return _clone(fields, texts)
        case Code.ANNOTATE, [count, *fields], texts if 0 <= count <= len(texts):
            notes = zip(fields[: 2 * count : 2], fields[1 : 2 * count : 2], texts[:count], strict=True)
            return Annotate(_clone(fields[2 * count :], texts[count:]), list(itertools.starmap(Note, notes)))
    raise ValueError("no operation has these fields")


def _clone(numbers: Sequence[int], texts: list[bytes]) -> Clone:
    time_ns, *fields = numbers
    columns = [fields[column::_NUMBERS_PER_COPY] for column in range(_NUMBERS_PER_COPY)]
    return Clone(time_ns, list(itertools.starmap(Copy, zip(*columns, texts[::2], texts[1::2], strict=True))))


def _is_possible(operation: Operation) -> bool:
    """Rules out what no inode or map can hold. No inode has changed yet, so a read-only mount can go on."""
    match operation:
        case Write(_, first_block, size, _, data):
            return (
                len(data) % BLOCK_BYTES == 0
                and _is_range(first_block * BLOCK_BYTES, len(data))
                and _is_range(0, size)
            )
        case WriteBytes(_, offset, size, _, data):
            return _is_range(offset, len(data)) and offset + len(data) <= size <= MAX_LUN_BYTES
        case Discard(_, offset, length, size):
            return _is_range(offset, length) and _is_range(0, size)
        case SetAttributes(_, attributes):
            return _is_range(0, attributes.size) and _is_owner(
                attributes.mode, attributes.uid, attributes.gid
            )
        case Create(_, mode, uid, gid, _, name, content):
            return _is_owner(mode, uid, gid) and len(name) <= MAX_NAME_BYTES and len(content) <= BLOCK_BYTES
        case Rename(name=name):
            return len(name) <= MAX_NAME_BYTES
        case Clear(_, first_block, block_count, size, _, edges):
            are_blocks = all(
                0 <= n < MAX_LUN_BLOCKS and len(data) == BLOCK_BYTES for n, data in edges.items()
            )
            return (
                are_blocks
                and _is_range(first_block * BLOCK_BYTES, block_count * BLOCK_BYTES)
                and _is_range(0, size)
            )
        case Share(_, source_block, _, target_block, level, entry_count, size):
            is_step = 0 <= level <= MAX_HEIGHT and 0 < entry_count <= PAGE_CELLS
            return is_step and 0 <= source_block | target_block < MAX_LUN_BLOCKS and _is_range(0, size)
        case Clone(_, copies):
            return all(
                0 <= copy.permissions <= 0o7777 and len(copy.name) <= MAX_NAME_BYTES for copy in copies
            )
        case Annotate(clone, notes):
            return _is_possible(clone) and all(
                -len(clone.copies) <= note.inode != 0
                and 0 <= note.number < 1 << 32
                and len(note.content) == NOTE_BYTES * bool(note.number)
                for note in notes
            )
        case Unlink() | Destroy():
            return True


def _is_range(offset: int, length: int) -> bool:
    return offset >= 0 and length >= 0 and offset + length <= MAX_LUN_BYTES


def _is_owner(mode: int, uid: int, gid: int) -> bool:
    return 0 <= mode < 1 << 16 and 0 <= uid | gid < 1 << 32
