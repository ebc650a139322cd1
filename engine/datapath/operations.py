"""Client operations as the write log stores them. docs/format.md lists the numbers and strings of each."""

import enum
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from engine.arrays import Bytes
from engine.errors import Corruption

# sequence, code, count of numbers, count of strings
_HEADER = struct.Struct("<qHHI")


class Code(enum.IntEnum):
    WRITE = 1
    ATTRIBUTES = 2
    CREATE = 3
    UNLINK = 4
    DESTROY = 5
    RENAME = 6
    CLEAR = 7
    SHARE = 8
    CLONE = 9


class Operation(NamedTuple):
    code: Code
    numbers: Sequence[int]
    strings: Sequence[Bytes] = ()


def encode_operation(sequence: int, code: Code, numbers: Sequence[int], strings: Sequence[Bytes]) -> bytes:
    layout = f"{_HEADER.format}{len(numbers)}q{len(strings)}I"
    head = struct.pack(layout, sequence, code, len(numbers), len(strings), *numbers, *map(len, strings))
    return b"".join((head, *strings))


def decode_operations(data: bytes) -> Iterator[tuple[int, Operation]]:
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
            yield sequence, Operation(Code(code), values[:number_count], strings)
    except (struct.error, ValueError) as error:
        raise Corruption("an operation in the write log is malformed") from error
