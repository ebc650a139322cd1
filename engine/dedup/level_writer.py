"""Writes a stored level of the index a chunk at a time, and deletes the chunks that no level needs."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from functools import partial

import numpy as np
import trio

from engine.arrays import Words
from engine.dedup.levels import Level, Levels
from engine.errors import NoSpace
from engine.metadata.recovery import Metadata


class LevelWriter:
    """Turns sorted tuples into a stored level. Several levels may be on their way at once."""

    def __init__(self, metadata: Metadata, levels: Levels, spare_bytes: Callable[[], int]) -> None:
        """`spare_bytes` returns how much of the pool's space the index may still use."""
        self._store, self._roots, self._destager = metadata.store, metadata.store.roots, metadata.destager
        self._levels, self._chunks = levels, levels.chunks
        self.spare_bytes = spare_bytes
        # The serial numbers of the levels that are being written.
        self._building: set[int] = set()

    async def step(self) -> None:
        """Lets other tasks run, and waits until the journal has room for one more transaction."""
        await trio.lowlevel.checkpoint()
        await self._destager.room()

    async def write(
        self,
        pieces: AsyncGenerator[Words, None],
        generation: int,
        replaced: list[Level],
        between_pieces: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint,
    ) -> None:
        """Stores the pieces as one level, which takes the place of the `replaced` ones once it is whole."""
        self._roots.index_serial += 1
        serial, limit = self._roots.index_serial, self._chunks.tuples_per_chunk
        self._building.add(serial)
        try:
            waiting = np.empty((0, 2), np.int64)
            async for piece in pieces:
                waiting = np.concatenate((waiting, piece))
                await between_pieces()
                while len(waiting) >= limit:
                    await self._write_chunk(serial, waiting[:limit])
                    waiting = waiting[limit:]
            if len(waiting):
                await self._write_chunk(serial, waiting)
            await self.step()
            self._levels.replace(replaced, [self._levels.assemble(serial, generation)])
        finally:
            self._building.remove(serial)
            self._chunks.table.end_level(serial)
            await pieces.aclose()

    async def _write_chunk(self, serial: int, rows: Words) -> None:
        await self.step()
        if self.spare_bytes() <= 0:
            raise NoSpace("no room for the dedup index")
        with self._store.transaction():
            self._chunks.write(serial, rows)

    async def sweep(self) -> None:
        """Deletes the chunks of levels that were replaced or never finished."""
        table = self._chunks.table
        for row in table.rows_of_others([*self._building, *(level.serial for level in self._levels.stack)]):
            has_more = True
            while has_more:
                await trio.lowlevel.checkpoint()
                async with self._destager.prepared(partial(self._chunks.pages_of_last, int(row))) as pages:
                    for page in pages:
                        self._store.delete(page)
                    has_more = table.remove_last(int(row))
