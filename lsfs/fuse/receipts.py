"""Tells a successor which requests to create, rename or delete were carried out but not answered.

Those must not be done twice, unlike all other requests. Just before the engine numbers such an operation, the number
is noted with the request's id, in memory that outlives the process. The request was carried out if the pool has an
operation with that number.
"""

from collections.abc import Callable, Container
from functools import partial
from typing import NamedTuple

from lsfs.fuse import protocol
from lsfs.fuse.screening import first_name

# The relay works on a few requests at a time. Some more may be left over from each of the takeovers in a row.
_ROWS = 512
MEMORY_BYTES = 16 * _ROWS
_CHANGING = (
    *(protocol.CREATE, protocol.MKNOD, protocol.MKDIR, protocol.SYMLINK),
    *(protocol.UNLINK, protocol.RMDIR, protocol.RENAME, protocol.RENAME2),
)


class Receipt(NamedTuple):
    """Whether a predecessor has carried out a request, and the means to record that this process does."""

    is_done: bool = False
    # To be called with the operation's number.
    record: Callable[[int], None] | None = None


class Receipts:
    def __init__(self, memory: memoryview, unanswered: Container[int], last_operation: int) -> None:
        """Takes MEMORY_BYTES of zeros, or what a predecessor has left.

        `last_operation` is the last that the predecessor finished numbering. A receipt with a higher number is void,
        and must be dropped here before the pool gives that number to another operation.
        """
        words = memory.cast("q")
        self._uniques, self._numbers = words[:_ROWS], words[_ROWS:]
        for row, unique in enumerate(self._uniques):
            if unique not in unanswered or self._numbers[row] > last_operation:
                self._uniques[row] = 0
        self._rows = {unique: row for row, unique in enumerate(self._uniques) if unique}
        self._free_rows = [row for row, unique in enumerate(self._uniques) if not unique]
        # pyfuse3 does not tell a handler its request's id. But only one request at a time changes a name.
        self._by_name: dict[tuple[int, bytes], int] = {}

    def begin(self, request: bytearray) -> None:
        """Is called with each request before its handler runs."""
        _, opcode, unique, directory = protocol.IN_HEADER.unpack_from(request)
        if opcode in _CHANGING:
            self._by_name[directory, first_name(opcode, request[protocol.IN_HEADER_BYTES :])] = unique

    def end(self, request: bytearray) -> None:
        """Is called with each request once it has been answered."""
        _, opcode, unique, directory = protocol.IN_HEADER.unpack_from(request)
        if opcode in _CHANGING:
            del self._by_name[directory, first_name(opcode, request[protocol.IN_HEADER_BYTES :])]
            if unique in self._rows:
                self._free_rows.append(self._rows.pop(unique))

    def of(self, directory: int, name: bytes) -> Receipt:
        """Returns the receipt of the request in progress that changes a name. For a rename that is the old name."""
        unique = self._by_name[directory, name]
        return Receipt(unique in self._rows, partial(self._record, unique))

    def _record(self, unique: int, number: int) -> None:
        row = self._rows[unique] = self._free_rows.pop()
        self._numbers[row] = number
        self._uniques[row] = unique
