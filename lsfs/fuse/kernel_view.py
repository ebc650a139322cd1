"""What the kernel believes and will not tell a successor: its lookup counts and its open files.

The view lies in memory that outlives the process, and is taken from the replies themselves. It must change if and
only if the kernel has got the reply. So the change is first written down as an *intent*, then the reply is sent, and
then the intent is carried out. A successor that finds an intent asks the kernel whether it still awaits that reply.
"""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from engine.volumes.files import MAX_INODES
from lsfs.fuse import protocol
from lsfs.fuse.kept_requests import KeptRequests
from lsfs.fuse.protocol import IN_HEADER, IN_HEADER_BYTES, OUT_HEADER

# The first words. The intent's unique id is 0 while there is none. Only so many rows of each table were ever used.
_INTENT_UNIQUE, _INTENT_COUNT, _INTENT_FORGETS, _LOOKUP_ROWS, _HANDLE_ROWS, _HAS_OVERFLOWED = range(6)
# An intent is pairs of a word's index and its new value. The longest is that of a BATCH_FORGET that fills a buffer.
_INTENT_AT, _MOST_CHANGES = 8, 1 << 17
_LOOKUPS_AT = _INTENT_AT + 2 * _MOST_CHANGES
_HANDLES_AT, _MOST_HANDLES = _LOOKUPS_AT + MAX_INODES + 1, 1 << 22
_LOOKING_UP = (protocol.LOOKUP, protocol.MKNOD, protocol.MKDIR, protocol.SYMLINK, protocol.CREATE)


class OpenFile(NamedTuple):
    """A row of the table of handles. It is free if `handle` is 0."""

    handle: int
    inode: int
    flags: int
    # The errno with which closing it fails, or 0.
    refusal: int


_ROW_WORDS = len(OpenFile._fields)
MEMORY_BYTES = 8 * (_HANDLES_AT + _ROW_WORDS * _MOST_HANDLES)


def _listed_inodes(body: bytes) -> Iterator[int]:
    """Yields the inodes in a reply to READDIRPLUS that the kernel counts as looked up."""
    offset = 0
    while offset < len(body):
        inode, length = protocol.LISTED_OUT.unpack_from(body, offset)
        offset += protocol.LISTED_OUT.size
        if inode and body[offset : offset + length] not in (b".", b".."):
            yield inode
        offset += length + -length % 8


class KernelView:
    def __init__(self, memory: memoryview, requests: KeptRequests) -> None:
        """Takes MEMORY_BYTES of zeros, or what a predecessor has left, whose last intent it settles."""
        self._words, self._requests = memory.cast("q"), requests
        if unique := self._words[_INTENT_UNIQUE]:
            if self._words[_INTENT_FORGETS] or not requests.awaits_reply(unique):
                self._carry_out()
            self._words[_INTENT_UNIQUE] = 0
        starts = range(_HANDLES_AT, _HANDLES_AT + _ROW_WORDS * self._words[_HANDLE_ROWS], _ROW_WORDS)
        # Where each open handle's row begins, and where the free ones do.
        self._rows = {self._words[start]: start for start in starts if self._words[start]}
        self._free_rows = [start for start in starts if not self._words[start]]

    @property
    def is_complete(self) -> bool:
        return not self._words[_HAS_OVERFLOWED]

    def lookups(self) -> dict[int, int]:
        """Returns the kernel's count of lookups for each inode that it knows."""
        counts = np.frombuffer(self._words[_LOOKUPS_AT:][: self._words[_LOOKUP_ROWS]], np.int64)
        return {number: counts.item(number) for number in counts.nonzero()[0].tolist()}

    def open_files(self) -> list[OpenFile]:
        return [OpenFile(*self._words[start : start + _ROW_WORDS]) for start in self._rows.values()]

    def note_refusal(self, handle: int, code: int) -> None:
        if start := self._rows.get(handle):
            self._words[start + OpenFile._fields.index("refusal")] = code

    def forget(self, unique: int, forgotten: Iterable[tuple[int, ...]]) -> None:
        """Serves a FORGET, given as pairs of an inode number and a count."""
        counts = Counter[int]()
        for number, count in forgotten:
            counts[number] -= count
        self._intend(unique, self._lookups_changed_by(counts), forgets=True)
        self._carry_out()

    @contextlib.contextmanager
    def replying(self, request: bytearray, reply: bytearray) -> Iterator[None]:
        """Surrounds the sending of a reply."""
        changes = self._changes(request, reply)
        if changes:
            self._intend(IN_HEADER.unpack_from(request)[2], changes, forgets=False)
        yield
        if changes:
            self._carry_out()

    def _changes(self, request: bytearray, reply: bytearray) -> dict[int, int]:
        _, opcode, _, node = IN_HEADER.unpack_from(request)
        if opcode == protocol.RELEASE:
            return self._closing(*protocol.HANDLE_IN.unpack_from(request, IN_HEADER_BYTES))
        if not (body := bytes(reply[OUT_HEADER.size :])):
            return {}
        if opcode == protocol.READDIRPLUS:
            return self._lookups_changed_by(Counter(_listed_inodes(body)))
        changes = {}
        if opcode in _LOOKING_UP:
            (node,) = protocol.ENTRY_OUT.unpack_from(body)
            changes = self._lookups_changed_by({node: 1})
        if opcode in (protocol.OPEN, protocol.CREATE):
            handle, _ = protocol.OPEN_OUT.unpack_from(body, len(body) - protocol.OPEN_OUT.size)
            (flags,) = protocol.WORD.unpack_from(request, IN_HEADER_BYTES)
            changes |= self._opening(OpenFile(handle, node, flags, 0))
        return changes

    def _lookups_changed_by(self, counts: Mapping[int, int]) -> dict[int, int]:
        numbers = [number for number in counts if number <= MAX_INODES]
        self._words[_LOOKUP_ROWS] = max(self._words[_LOOKUP_ROWS], 1 + max(numbers, default=0))
        return {_LOOKUPS_AT + n: max(0, self._words[_LOOKUPS_AT + n] + counts[n]) for n in numbers}

    def _opening(self, file: OpenFile) -> dict[int, int]:
        if self._free_rows:
            start = self._free_rows.pop()
        elif (used := self._words[_HANDLE_ROWS]) < _MOST_HANDLES:
            start, self._words[_HANDLE_ROWS] = _HANDLES_AT + _ROW_WORDS * used, used + 1
        else:
            return {_HAS_OVERFLOWED: True}
        self._rows[file.handle] = start
        return dict(enumerate(file, start))

    def _closing(self, handle: int) -> dict[int, int]:
        if handle not in self._rows:
            return {}
        self._free_rows.append(self._rows.pop(handle))
        return {self._free_rows[-1]: 0}

    def _intend(self, unique: int, changes: dict[int, int], forgets: bool) -> None:
        words = self._words
        for position, (index, value) in enumerate(changes.items()):
            words[_INTENT_AT + 2 * position], words[_INTENT_AT + 2 * position + 1] = index, value
        words[_INTENT_COUNT], words[_INTENT_FORGETS] = len(changes), forgets
        words[_INTENT_UNIQUE] = unique

    def _carry_out(self) -> None:
        """Applies the intent. If the process dies meanwhile, a successor can safely apply it again."""
        words = self._words
        for at in range(_INTENT_AT, _INTENT_AT + 2 * words[_INTENT_COUNT], 2):
            words[words[at]] = words[at + 1]
        if words[_INTENT_FORGETS]:
            self._requests.erase(words[_INTENT_UNIQUE])
        words[_INTENT_UNIQUE] = 0
