"""What a transfer needs of a pool's blocks: their fingerprints, their content, and which of them it already has."""

import contextlib
from functools import partial

import numpy as np

from engine.arrays import BLOCK_BYTES, Mask, Octets, Words
from engine.context import Context
from engine.datapath.block_reader import BlockReader
from engine.datapath.matching import Matching
from engine.datapath.read import Reader
from engine.dedup.index import Index
from engine.errors import Corruption, Unavailable
from engine.maintenance.optimizing.fetching import fetch_blocks
from engine.mapping.entries import BLOCK, tagged, target_of
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.patience import patiently
from engine.replication.offers import fingerprints_of
from engine.volumes.inode import Inode


class StoredBlocks:
    """Reads blocks for transfers. It bypasses the block cache, so as not to push out what clients use.

    An address is used only in the look that found it, since the optimizer may free it and a write take it again.
    """

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        trees: Tree,
        blocks: VirtualBlocks,
        index: Index,
        reader: Reader,
        block_reader: BlockReader,
    ) -> None:
        self._context = context
        self._fetcher, self._source = metadata.fetcher, metadata.segment_reader
        self._trees = trees
        self._blocks = blocks
        self._index = index
        self._reader, self._block_reader = reader, block_reader
        self.key = context.cipher.fingerprint_key

    async def hash(self, blocks: Octets, key: bytes | None) -> Words:
        if len(blocks) < self._context.settings.offload_blocks:
            return fingerprints_of(blocks, key)
        return await self._context.runtime.offload(partial(fingerprints_of, blocks, key))

    def _addresses(self, snapshot: Inode, numbers: Words) -> Words:
        entries = self._trees.entries(snapshot.map, numbers)
        if not tagged(entries, BLOCK).all():
            raise Corruption("the map of the snapshot is damaged; run 'lsfs scrub'")
        return target_of(entries)

    async def fingerprints(self, snapshot: Inode, numbers: Words, key: bytes | None) -> Words:
        """Returns the fingerprints of stored blocks under a key. Unless that is the pool's own, it reads them."""
        found = np.zeros((len(numbers), 4), np.int64)
        if len(numbers) and key == self.key:
            found = await patiently(
                partial(
                    self._fetcher.look, lambda: self._blocks.fingerprints(self._addresses(snapshot, numbers))
                )
            )
        if (unknown := found[:, 0] == 0).any():
            found[unknown] = await self.hash(await self.read(snapshot, numbers[unknown]), key)
        return found

    async def read(self, snapshot: Inode, numbers: Words) -> Octets:
        """Returns stored blocks of a snapshot, verified. It mends what it can, and raises for the rest."""

        async def fetch() -> tuple[Octets, Mask]:
            located = await self._fetcher.look(
                lambda: self._blocks.places(self._addresses(snapshot, numbers))
            )
            return await self._fetch(*located)

        blocks, good = await patiently(fetch)
        for position in (~good).nonzero()[0].tolist():
            block = await self._reader.fetch_block(snapshot, int(numbers[position]))
            blocks[position] = np.frombuffer(block, np.uint8)
        return blocks

    async def _fetch(self, places: Words, seals: Words) -> tuple[Octets, Mask]:
        if (is_known := seals != 0).all() and len(seals):
            return await fetch_blocks(self._context, self._source, places, seals)
        blocks = np.zeros((len(seals), BLOCK_BYTES), np.uint8)
        if is_known.any():
            blocks[is_known], is_known[is_known.copy()] = await self._fetch(places[is_known], seals[is_known])
        return blocks, is_known

    async def find(self, fingerprints: Words) -> tuple[Words, Octets]:
        """Returns the positions of the fingerprints whose blocks the pool has, anywhere, and those blocks.

        Each is read and hashed again. One that is damaged or gives no answer counts as missing, so no replica
        ever depends on a block that was bad when it arrived.
        """
        await self._index.prepare()
        matching = Matching(
            self._context,
            self._index,
            self._blocks,
            self._block_reader,
            fingerprints,
            pin=lambda addresses: None,
            # A miss costs the wire, so the index is always searched in full.
            unmatched_count=0,
        )

        def look() -> tuple[Words, Words]:
            matching.advance()
            return self._blocks.places(matching.found[matching.found >= 0])

        positions, blocks = np.empty(0, np.int64), np.empty((0, BLOCK_BYTES), np.uint8)
        with contextlib.suppress(Unavailable):
            blocks, good = await self._fetch(*await self._fetcher.look(look))
            positions = (matching.found >= 0).nonzero()[0]
            for address in matching.found[positions[~good]].tolist():
                # If it is damaged and has not just moved, this keeps the new copy from being merged with it.
                with contextlib.suppress(Corruption, Unavailable):
                    await self._fetcher.look(partial(self._try_to_read, address))
            good &= (await self.hash(blocks, self.key) == fingerprints[positions]).all(axis=1)
            if not good.all():
                positions, blocks = positions[good], blocks[good]
        return positions, blocks

    def _try_to_read(self, address: int) -> None:
        if self._blocks.are_in_use(np.array([address]))[0]:
            self._block_reader.virtual_block(address)
