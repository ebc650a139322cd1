"""Turns blocks into entries of a map: a pattern, a block that the pool has already, or a new, compressed one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from engine.arrays import BLOCK_BYTES, Mask, Words, aligned_buffer, run_starts
from engine.context import Context
from engine.datapath.block_reader import BlockReader
from engine.datapath.digests import Digests
from engine.datapath.matching import Matching, first_copies
from engine.datapath.packing import Packing, breaks_between
from engine.dedup.index import Index
from engine.encoding.block_words import RAW, bytes_in_group, codec_of, position_of
from engine.invariants import require
from engine.mapping.entries import BLOCK, PATTERN
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata


class Incoming:
    """Blocks on their way into the pool, as arrays by position. Their digests have been taken."""

    def __init__(self, digests: Digests, numbers: Words, slots: Words, discarded_count: int = 0) -> None:
        """`numbers` are the blocks' numbers in their LUNs, which only decide what is compressed together."""
        self.blocks, self.numbers, self.slots = digests.blocks, numbers, slots
        self.discarded_count = discarded_count
        self.patterns, self.checksums = digests.patterns[slots], digests.checksums[slots]
        self.fingerprints, self.pairs = digests.fingerprints[slots], digests.pairs[slots]
        # The positions of the blocks that are no pattern, of the first copy of each, and of the first copies alone.
        self.hashed = (self.patterns < 0).nonzero()[0]
        self.copies = self.hashed[first_copies(self.fingerprints[self.hashed])]
        self.firsts = self.hashed[self.copies == self.hashed]


class Plan(NamedTuple):
    """Says which of the incoming blocks the pool has already, and which must be compressed and stored."""

    incoming: Incoming
    # By position, for first copies: the address that already holds it, or -1.
    addresses: Words
    # The positions of the blocks that must be stored.
    new: Words
    packing: Packing


class Entries(NamedTuple):
    """By position: each block's entry, and whether its reference has been counted already."""

    values: Words
    counted: Mask


class Reducer:
    """Deduplicates incoming blocks, and stores the new ones.

    Only one plan at a time may be between `Packing.compress` and `store`, since they share a buffer.
    """

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        blocks: VirtualBlocks,
        index: Index,
        reader: BlockReader,
        codec: int,
    ) -> None:
        self._context, self._counters = context, context.counters
        self._fetcher, self._stream = metadata.fetcher, metadata.fresh_data
        self._blocks = blocks
        self._index = index
        self._reader = reader
        self._codec = codec
        # How many blocks have been stored since a batch last had one that the pool held already.
        self._unmatched_count = 0
        self._packed = aligned_buffer(max(2, context.settings.batch_blocks) * BLOCK_BYTES)

    async def plan(self, incoming: Incoming, pin: Callable[[Words], None]) -> Plan:
        """Finds out which blocks are new. `pin` must keep the others from being freed."""
        matching = self._matching(incoming, pin)
        # Each step is a look of its own, and so lets go of the pages that it has read.
        while await self._fetcher.look(matching.step):
            pass
        return self._plan(incoming, matching)

    def plan_now(self, incoming: Incoming) -> Plan:
        """The same as one look, for a few blocks. Its transaction must follow at once, since nothing is pinned."""
        matching = self._matching(incoming, pin=lambda addresses: None)
        matching.advance()
        return self._plan(incoming, matching)

    def _matching(self, incoming: Incoming, pin: Callable[[Words], None]) -> Matching:
        fingerprints = incoming.fingerprints[incoming.firsts]
        return Matching(
            self._context, self._index, self._blocks, self._reader, fingerprints, pin, self._unmatched_count
        )

    def _plan(self, incoming: Incoming, matching: Matching) -> Plan:
        addresses = np.full(len(incoming.slots), -1)
        addresses[incoming.firsts] = matching.found
        new = incoming.firsts[matching.found < 0]
        breaks = breaks_between(incoming.numbers[new])
        packing = Packing(
            incoming.blocks, incoming.slots[new], incoming.pairs[new], breaks, self._codec, self._packed
        )
        return Plan(incoming, addresses, new, packing)

    def prepare(self, plan: Plan) -> None:
        """The look for `store`."""
        if len(plan.new):
            self._blocks.counts.prepare(len(plan.new))

    def store(self, plan: Plan) -> Entries:
        """Stores the new blocks, which have been compressed. The caller's transaction must assign every entry."""
        counters, incoming = self._counters, plan.incoming
        entries = np.where(incoming.patterns > 0, PATTERN | incoming.patterns, 0)
        counted = np.zeros(len(entries), np.bool_)
        counted[incoming.hashed] = plan.addresses[incoming.copies] < 0
        has_match = len(plan.new) < len(incoming.firsts)
        self._unmatched_count = 0 if has_match else self._unmatched_count + len(plan.new)
        if len(plan.new):
            plan.addresses[plan.new] = self._store_new(plan)
        addresses = plan.addresses[incoming.copies]
        require((addresses >= 0).all(), "every block that is no pattern has an address")
        entries[incoming.hashed] = BLOCK | addresses
        zeros = len(entries) - int(np.count_nonzero(entries))
        counters.zero_blocks += zeros - incoming.discarded_count
        counters.pattern_blocks += len(entries) - len(incoming.hashed) - zeros
        counters.dedup_hits += len(incoming.hashed) - len(plan.new)
        return Entries(entries, counted)

    def _store_new(self, plan: Plan) -> Words:
        counters, incoming, new = self._counters, plan.incoming, plan.new
        addresses = self._blocks.counts.allocate(np.bincount(incoming.copies)[new])
        places, seals = plan.packing.store(self._stream, addresses, incoming.checksums[new])
        self._blocks.occupy(addresses, places, seals)
        self._blocks.set_fingerprints(addresses, incoming.fingerprints[new])
        self._index.add(incoming.fingerprints[new, 0], addresses)
        compressed = int(np.count_nonzero(codec_of(places) != RAW))
        counters.compressed_blocks += compressed
        counters.raw_blocks += len(new) - compressed
        counters.data_bytes_written += int(bytes_in_group(seals)[run_starts(position_of(places))].sum())
        return addresses
