"""Fills a draft from offers and data.

Every block reaches the draft as an ordinary write, whether it came from the sender or was found in the pool. So the
pool hashes it itself, and nothing that a sender claims enters the index.
"""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

import numpy as np
import trio

from engine.arrays import BLOCK_BYTES, Mask, Octets, Words, consecutive
from engine.encoding.blocks import decompress
from engine.errors import NoSpace
from engine.replication.drafts import Drafts
from engine.replication.messages import WINDOW_BATCHES, Data, Offer, Want, violation
from engine.replication.offers import HASHED, Batch, read_offer, want_of
from engine.replication.stored_blocks import StoredBlocks
from engine.volumes.open_lun import OpenLun

# Blocks that were asked for are not in the index until they have arrived and been flushed. At least so many of the
# last ones are remembered, which covers the window and the write cache.
_REMEMBERED_BLOCKS = 1 << 14
# Progress is committed whenever this share of the transfer has arrived since the last time, or 1 MiB if that is
# more. It is what a receiver that is killed has to ask for again.
_UNCOMMITTED_SHARE, _LEAST_UNCOMMITTED_BYTES = 1 / 48, 1 << 20


class _Awaited(NamedTuple):
    """A batch that has been offered, and lacks its data."""

    batch: Batch
    wanted: Mask
    # For each hashed block, the number of an earlier block that was asked for and has the same content, or -1.
    repeats: Words


class Assembly:
    """One transfer on the receiving side. Offers come in order. Data may come early, and then waits for its turn."""

    def __init__(
        self,
        draft: OpenLun,
        drafts: Drafts,
        stored: StoredBlocks,
        has_room: Callable[[], Awaitable[bool]],
        commit: Callable[[], Awaitable[None]],
    ) -> None:
        self._draft = draft
        self._drafts = drafts
        self._stored = stored
        self._has_room = has_room
        self._commit = commit
        self.first_block = self._offered_until = drafts.first_missing(draft.inode)
        self._awaited: dict[int, _Awaited] = {}
        self._offered_count = self._stored_count = 0
        self._turn_passed = trio.lowlevel.ParkingLot()
        self._asked: dict[bytes, int] = {}
        self._asked_earlier: dict[bytes, int] = {}
        self._received_bytes = self._committed_bytes = 0

    @property
    def is_complete(self) -> bool:
        return self._offered_count == self._stored_count

    async def take_offer(self, offer: Offer) -> Want:
        """Writes all of the batch that needs nothing from the sender, and returns the request for the rest."""
        if self._offered_count - self._stored_count >= WINDOW_BATCHES:
            raise violation("it offered too much at once")
        batch = read_offer(offer, self._offered_until, self._draft.inode.size)
        self._offered_until = batch.end
        self._received_bytes += len(offer.runs) + len(offer.fingerprints)
        if batch.runs[:, 2].any() and not await self._has_room():
            raise NoSpace("the pool is full, or so nearly that it keeps the rest for its own LUNs")
        await self._fill_runs(batch)
        wanted, repeats = np.ones(len(batch.numbers), np.bool_), np.full(len(batch.numbers), -1)
        if len(batch.numbers):
            found, blocks = await self._stored.find(batch.fingerprints)
            await self._write(batch.numbers[found], blocks)
            wanted[found] = False
            self._find_repeats(offer.fingerprints, batch.numbers, wanted, repeats)
        self._awaited[self._offered_count] = _Awaited(batch, wanted, repeats)
        self._offered_count += 1
        return want_of(wanted)

    async def _fill_runs(self, batch: Batch) -> None:
        for first, count, filling in batch.runs[batch.runs[:, 2] != HASHED].tolist():
            if filling:
                await self._write_run(first, filling.to_bytes(4, "little") * (count * BLOCK_BYTES // 4))
            else:
                await self._draft.discard(first * BLOCK_BYTES, count * BLOCK_BYTES)

    def _find_repeats(self, fingerprints: bytes, numbers: Words, wanted: Mask, repeats: Words) -> None:
        """Takes out of `wanted` the blocks whose content has been asked for already, and enters them in `repeats`."""
        if len(self._asked) >= _REMEMBERED_BLOCKS:
            self._asked, self._asked_earlier = {}, self._asked
        for position, number in zip(wanted.nonzero()[0].tolist(), numbers[wanted].tolist(), strict=True):
            fingerprint = fingerprints[32 * position : 32 * position + 32]
            first = self._asked.setdefault(fingerprint, self._asked_earlier.get(fingerprint, number))
            if first != number:
                wanted[position], repeats[position] = False, first

    async def take_data(self, data: Data) -> None:
        """Returns once the batch is in the draft, which is after all earlier ones."""
        if (awaited := self._awaited.pop(data.batch, None)) is None:
            raise violation("it sent data that was not asked for")
        batch, wanted, repeats = awaited
        blocks = await self._verified(data, batch.fingerprints[wanted])
        while self._stored_count != data.batch:
            await self._turn_passed.park()
        await self._write(batch.numbers[wanted], blocks)
        if (is_repeat := repeats >= 0).any():
            sources, inverse = np.unique(repeats[is_repeat], return_inverse=True)
            await self._write(batch.numbers[is_repeat], (await self._read(sources))[inverse])
        await self._drafts.advance(self._draft.inode, batch.end)
        self._stored_count += 1
        self._turn_passed.unpark_all()
        self._received_bytes += len(data.blocks)
        uncommitted = self._received_bytes - self._committed_bytes
        if uncommitted >= max(_LEAST_UNCOMMITTED_BYTES, self._received_bytes * _UNCOMMITTED_SHARE):
            self._committed_bytes = self._received_bytes
            await self._commit()

    async def _verified(self, data: Data, fingerprints: Words) -> Octets:
        length = len(fingerprints) * BLOCK_BYTES
        content = (
            decompress(data.blocks, length) if data.is_compressed and data.blocks and length else data.blocks
        )
        if content is None or len(content) != length:
            raise violation("its data has the wrong length")
        blocks = np.frombuffer(content, np.uint8).reshape(-1, BLOCK_BYTES)
        if length and (await self._stored.hash(blocks, self._stored.key) != fingerprints).any():
            raise violation("a block does not have the fingerprint that it was offered with")
        return blocks

    async def _read(self, numbers: Words) -> Octets:
        pieces = [
            await self._draft.read(first * BLOCK_BYTES, count * BLOCK_BYTES)
            for first, count in consecutive(numbers)
        ]
        return np.frombuffer(b"".join(pieces), np.uint8).reshape(-1, BLOCK_BYTES)

    async def _write(self, numbers: Words, blocks: Octets) -> None:
        start = 0
        for first, count in consecutive(numbers):
            await self._write_run(first, blocks[start : start + count].reshape(-1).data)
            start += count

    async def _write_run(self, first: int, data: bytes | memoryview) -> None:
        offset = first * BLOCK_BYTES
        data = data[: self._draft.inode.size - offset]
        try:
            self._draft.write_nowait(offset, data, False)
        except trio.WouldBlock:
            await self._draft.write(offset, data, touch=False)
