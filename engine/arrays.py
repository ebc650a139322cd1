"""The two array types that the engine passes around, and the groupings it does on them.

All integers are int64, because numpy turns a mix of signed and unsigned ones into floats.
"""

import contextlib
import mmap
from collections.abc import Iterator
from itertools import pairwise
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Words: TypeAlias = NDArray[np.int64]
Octets: TypeAlias = NDArray[np.uint8]
Mask: TypeAlias = NDArray[np.bool_]
Bytes: TypeAlias = bytes | bytearray | memoryview
# The functions that pack and unpack words take one word, or an array of them.
Word = TypeVar("Word", int, Words)

BLOCK_BYTES = 4096
_HUGE_PAGE_BYTES = 2 << 20
NO_WORDS: Words = np.empty(0, np.int64)


def aligned_buffer(length: int) -> Octets:
    """Returns zeroed memory that direct I/O accepts. It costs nothing until it is touched."""
    if length < _HUGE_PAGE_BYTES * 3 // 4:
        return np.frombuffer(mmap.mmap(-1, length, mmap.MAP_PRIVATE), np.uint8)
    # Huge pages make copying into the buffer, and pinning it for direct I/O, much cheaper.
    memory = mmap.mmap(-1, length + 2 * _HUGE_PAGE_BYTES, mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    whole = np.frombuffer(memory, np.uint8)
    return whole[-whole.ctypes.data % _HUGE_PAGE_BYTES :][:length]


def words(*values: int) -> Words:
    """Returns the values as an array."""
    return np.array(values, np.int64)


def run_starts(values: Words) -> Mask:
    """Marks each value that differs from the one before it."""
    first = np.empty(len(values), np.bool_)
    first[:1] = True
    np.not_equal(values[1:], values[:-1], out=first[1:])
    return first


def distinct(values: Words) -> Words:
    """Returns the distinct values in order, many times faster than `np.unique` if they come in runs."""
    values = np.sort(values[run_starts(values)])
    return values[run_starts(values)]


def spans(first: Mask, shortest: int = 1) -> list[tuple[int, int]]:
    """Returns the start and stop of each stretch that begins at a marked position, and is long enough."""
    edges = first.nonzero()[0].tolist()
    edges.append(len(first))
    return [(start, stop) for start, stop in pairwise(edges) if stop - start >= shortest]


def consecutive(values: Words) -> list[tuple[int, int]]:
    """Returns the first value and the length of each ascending run."""
    breaks = run_starts(values - np.arange(len(values)))
    return [(int(values[start]), stop - start) for start, stop in spans(breaks)]


def slices(values: Words, length: int) -> Iterator[Words]:
    """Yields an array in consecutive parts of at most `length`."""
    for start in range(0, len(values), length):
        yield values[start : start + length]


def totals(keys: Words, amounts: Words) -> tuple[Words, Words]:
    """Returns the distinct keys in order, and the sum of the amounts for each."""
    order = keys.argsort()
    keys = keys[order]
    starts = run_starts(keys).nonzero()[0]
    return keys[starts], np.add.reduceat(amounts[order], starts) if len(keys) else NO_WORDS
