"""What one walk over the pool must remember, such as a word or a bit for each tree page, in bounded memory.

What does not fit goes to a temporary file that has no name, outside the pool, since that may be read-only or full.
The file is made only when it is needed. It is encrypted if the pool is.
"""

import contextlib
import errno
import logging
import os
from collections import OrderedDict
from functools import partial
from typing import Self

import numpy as np

from engine.arrays import Words
from engine.context import Context
from engine.encoding.cell_words import PAGE_CELLS
from engine.encoding.checksum import checksum
from engine.errors import Refused
from engine.keys.cipher import Purpose

log = logging.getLogger("lsfs")

_CHECKSUM_BYTES = 8
# What Python needs to keep one row in memory, beside its words.
_ROW_OVERHEAD_BYTES = 256
_BITS_PER_ROW = 64 * PAGE_CELLS


class ScratchRows:
    """An endless table of rows of words, which begin as zeros. Only one task may use it.

    If the file cannot be made or written, rows stay in memory instead. A check is needed most when a disk is full.
    """

    def __init__(self, context: Context, row_words: int, memory_bytes: int) -> None:
        self._runtime, self._cipher = context.runtime, context.cipher
        self._row_words = row_words
        self._stored_bytes = _CHECKSUM_BYTES + 8 * row_words + self._cipher.overhead_bytes
        self._most_rows = max(1, memory_bytes // (8 * row_words + _ROW_OVERHEAD_BYTES))
        # Least recently used first.
        self._rows: OrderedDict[int, Words] = OrderedDict()
        self._changed: set[int] = set()
        self._descriptor: int | None = None
        self._can_write = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._descriptor is not None:
            with contextlib.suppress(OSError):
                os.close(self._descriptor)

    async def read(self, number: int) -> Words:
        """Returns a row, which is valid until the next call."""
        if (row := self._rows.get(number)) is not None:
            self._rows.move_to_end(number)
            return row
        if len(self._rows) >= self._most_rows and self._can_write:
            await self._evict()
        if self._descriptor is None:
            row = np.zeros(self._row_words, np.int64)
        else:
            row = await self._runtime.offload(partial(self._load, self._descriptor, number))
        self._rows[number] = row
        return row

    async def change(self, number: int) -> Words:
        """Returns a row, which the caller may change until the next call."""
        row = await self.read(number)
        self._changed.add(number)
        return row

    async def _evict(self) -> None:
        number, row = next(iter(self._rows.items()))
        if number in self._changed:
            try:
                await self._runtime.offload(partial(self._store, number, row))
            except OSError as error:
                log.warning(
                    "using more memory than allowed, since no scratch file can be written (%s); "
                    "TMPDIR chooses its directory",
                    error.strerror,
                )
                self._can_write = False
                return
            self._changed.remove(number)
        del self._rows[number]

    def _store(self, number: int, row: Words) -> None:
        if self._descriptor is None:
            self._descriptor = self._runtime.open_scratch_file()
        sealed = bytes(self._cipher.seal(Purpose.SCRATCH, b"", row.tobytes()))
        stored = checksum(sealed, number).to_bytes(_CHECKSUM_BYTES, "little") + sealed
        if os.pwrite(self._descriptor, stored, number * len(stored)) < len(stored):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _load(self, descriptor: int, number: int) -> Words:
        """Blocking call. Reads a row back and verifies it, since a repair is based on these rows."""
        try:
            stored = os.pread(descriptor, self._stored_bytes, number * self._stored_bytes)
        except OSError as error:
            raise Refused(errno.EIO, f"cannot read the scratch file: {error.strerror}") from error
        if stored.count(0) == len(stored):
            return np.zeros(self._row_words, np.int64)
        sealed, expected = stored[_CHECKSUM_BYTES:], int.from_bytes(stored[:_CHECKSUM_BYTES], "little")
        is_whole = len(stored) == self._stored_bytes and checksum(sealed, number) == expected
        if not is_whole or (data := self._cipher.unseal(Purpose.SCRATCH, b"", sealed)) is None:
            raise Refused(errno.EIO, "the scratch file is damaged; TMPDIR chooses its directory")
        return np.frombuffer(data, np.int64).copy()


class ScratchSet(ScratchRows):
    """A set of numbers, with one bit for each."""

    def __init__(self, context: Context, memory_bytes: int) -> None:
        super().__init__(context, PAGE_CELLS, memory_bytes)

    async def has(self, number: int) -> bool:
        row, bit = divmod(number, _BITS_PER_ROW)
        return bool((await self.read(row)).view(np.uint8)[bit >> 3] & 1 << (bit & 7))

    async def add(self, number: int) -> None:
        row, bit = divmod(number, _BITS_PER_ROW)
        (await self.change(row)).view(np.uint8)[bit >> 3] |= 1 << (bit & 7)
