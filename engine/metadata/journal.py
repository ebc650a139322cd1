"""Makes metadata durable. Each record of the journal holds the roots, deltas, moves and the changes to the ledger.

A checkpoint takes everything that changed since the last, at one instant, and becomes durable whole:
    1. the segments that it names are written and flushed;
    2. its record is appended and flushed;
    3. the segments that it emptied become free.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import trio

from engine.arrays import Words, words
from engine.context import Context
from engine.errors import LASTING_SECONDS, Unavailable
from engine.metadata.checkpoint import Checkpoint, sequence_of
from engine.metadata.descriptor_pages import bad_pages, delete_pages, rewrite_page, store_rows
from engine.metadata.log_tail import LogTail
from engine.metadata.page_store import PageStore
from engine.storage.descriptors import PAGE_KINDS, DescriptorRows, Kind
from engine.storage.ledger.slot_rows import by_slot, slots_of
from engine.storage.ledger.unpaged import id_rows, short_rows
from engine.storage.stores import CheckpointStore, Mark, SegmentStore
from engine.storage.stream import Stream

# No delta or move takes more than this in a record.
ROW_BYTES = 26
# Deleting the pages that a ledger replaces may take this share of the journal.
_DELETING_SHARE = 1 / 8


@dataclass
class _Cut:
    """A checkpoint that has been taken, and what of it is still to be written."""

    record: Checkpoint | None
    boot: Checkpoint | None
    emptied: list[int]
    # The most that the record takes in the ring.
    record_bytes: int


class Journal:
    def __init__(
        self,
        context: Context,
        checkpoints: CheckpointStore,
        segments: SegmentStore,
        store: PageStore,
        data_streams: Sequence[Stream],
        log_tail: LogTail,
    ) -> None:
        """Each checkpoint ends the open segments of `data_streams`, since its pages may name blocks in them."""
        self._context = context
        self._checkpoints, self.ring = checkpoints, checkpoints.journal
        self.ledger = checkpoints.ledger
        self._segments, self._descriptors = segments, segments.descriptors
        self._store = store
        self._data_streams = data_streams
        self._log_tail = log_tail
        # The roots as of the last durable checkpoint.
        self.durable = dataclasses.replace(store.roots)
        # How many of the ledger's filings a durable checkpoint has followed.
        self._durable_filings = 0
        self._cut: _Cut | None = None
        self._lock = trio.Lock()

    @property
    def unlogged_bytes(self) -> int:
        """The most that the ring must take for all that has changed so far."""
        waiting_bytes = self._cut.record_bytes if self._cut else 0
        return self._store.unlogged_rows * ROW_BYTES + self._ledger_bytes + waiting_bytes

    @property
    def _ledger_bytes(self) -> int:
        # Without a ledger, a descriptor of data takes a delta for each of its words.
        return self.ledger.unlogged_bytes * (1 if self.ledger.is_paged else 2)

    @property
    def is_dirty(self) -> bool:
        has_work = self._cut or self.ledger.is_dirty or self._bad_descriptor_pages()
        return bool(has_work) or self._store.roots != self.durable

    def _bad_descriptor_pages(self) -> list[int]:
        return [] if self.ledger.is_paged else bad_pages(self._context.faults)

    async def checkpoint(self, tail: Mark | None = None) -> None:
        """Makes all changes so far durable. With `tail`, also writes a boot record and frees the ring up to it.

        Only one task at a time may write a boot record.
        """
        if tail and self.ledger.is_paged:
            self._context.health.require_writable()
            if self._durable_filings != self.ledger.filing_count:
                await self._checkpoint(None)
                self._durable_filings = self.ledger.filing_count
            await self._checkpoints.file_ledger()
        await self._checkpoint(tail)
        if tail:
            self._durable_filings = self.ledger.filing_count

    async def rewrite_boot(self) -> None:
        """Files rows of the ledger, and writes a boot record without them. One task at a time may write one."""
        await self.checkpoint(self._newest_tail)

    @property
    def _newest_tail(self) -> Mark:
        return Mark(self._store.roots.journal_position, self._store.roots.journal_chain)

    async def adopt_ledger(self) -> None:
        """Switches the checkpoints of an upgraded pool to the ledger, and writes a boot record."""
        async with self._lock:
            self._context.health.require_writable()
            if not self.ledger.is_paged:
                with self._store.transaction():
                    most = int(self.ring.size_bytes * _DELETING_SHARE) // ROW_BYTES
                    delete_pages(self._store, self._descriptors, most)
                    self.ledger.begin_paging(is_switching=True)
        await self.rewrite_boot()

    async def _checkpoint(self, tail: Mark | None) -> None:
        async with self._lock:
            with trio.CancelScope(shield=True):
                self._context.health.require_writable()
                # One that met a full host is still waiting.
                await self._write()
                if tail or self.is_dirty:
                    await self._descriptors.pay_debits()
                    if self.ledger.is_switching:
                        await self._checkpoints.file_ledger()
                        tail = tail or self._newest_tail
                    if not self._segments.is_prepared():
                        await self._segments.prepare()
                    with self._context.health.stopping_on_failure():
                        self._cut = self._take_cut(tail)
                    await self._write()

    def _take_cut(self, tail: Mark | None) -> _Cut:
        store, descriptors, ledger, roots = self._store, self._descriptors, self.ledger, self._store.roots
        for stream in self._data_streams:
            stream.seal()
        self._log_tail.advance()
        emptied = descriptors.retire_empty(Kind.DATA) if ledger.is_paged else self._store_data_descriptors()
        deltas, moves = store.seal()
        self._checkpoints.regions.end_segment()
        emptied += descriptors.retire_empty(*PAGE_KINDS, Kind.REGIONS, Kind.TABLE)
        roots.checkpoint += 1
        roots.segment_high = descriptors.high
        if tail:
            roots.journal_position, roots.journal_chain = tail
        frozen = dataclasses.replace(roots)
        deltas = deltas[sequence_of(deltas[:, 0]) > roots.delta_floor]
        record_bytes = (len(deltas) + len(moves)) * ROW_BYTES + self._ledger_bytes
        record, boot = Checkpoint(frozen, deltas, moves), Checkpoint(frozen, deltas[:0], moves[:0])
        changed = ledger.take_changed()
        self._context.counters.boot_records += len(changed.descriptors) + len(changed.directory)
        if not ledger.is_paged:
            record = _unpaged(record, by_slot(changed.descriptors), changed.directory[:, :4])
            if tail:
                boot = _unpaged(boot, descriptors.in_memory(), ledger.directory.held_rows())
        else:
            boot = dataclasses.replace(boot, ledger=ledger.unfiled()) if tail else boot
            # The first record with a ledger has no boot record to build on.
            record = dataclasses.replace(record, ledger=boot.ledger if ledger.is_switching else changed)
            ledger.finish_switching()
        return _Cut(record, boot if tail else None, emptied, record_bytes)

    def _store_data_descriptors(self) -> list[int]:
        """Puts the changed descriptors of data into pages, for a pool without a ledger. Returns the emptied slots."""
        descriptors = self._descriptors
        keys = words(*descriptors.table.changed)
        segments = descriptors.rows(slots_of(keys)).of_kind(Kind.DATA).slots
        emptied = descriptors.retire_empty(Kind.DATA)
        store_rows(self._store, descriptors.rows(segments))
        for segment in segments.tolist():
            del descriptors.table.changed[segment]
        for page in self._bad_descriptor_pages():
            rewrite_page(self._store, descriptors, page)
        return emptied

    async def _write(self) -> None:
        cut, counters = self._cut, self._context.counters
        if cut is None:
            return
        if record := cut.record:
            await self._segments.write_sealed()
            await self._context.runtime.offload(lambda: self._checkpoints.append(record.encode()))
            cut.record, cut.record_bytes, self.durable = None, 0, record.roots
            self._segments.free(cut.emptied)
            counters.segments_freed += len(cut.emptied)
            counters.checkpoints += 1
        if boot := cut.boot:
            await self._write_boot(boot)
        self._cut = None
        self._context.health.notify()

    async def _write_boot(self, boot: Checkpoint) -> None:
        encoded = await self._context.runtime.offload(boot.encode)
        if len(encoded) > self._checkpoints.boot_bytes:
            self._cut = None
            raise Unavailable(
                "the boot area is full of changes to regions that cannot be read", LASTING_SECONDS
            )
        await self._context.runtime.offload(
            partial(self._checkpoints.write_boot, boot.roots.checkpoint, encoded)
        )
        self.ring.tail = Mark(boot.roots.journal_position, boot.roots.journal_chain)
        self._context.counters.boot_destages += 1


def _unpaged(checkpoint: Checkpoint, descriptors: DescriptorRows, regions: Words) -> Checkpoint:
    metadata = descriptors.take(descriptors.kinds != Kind.DATA)
    return dataclasses.replace(
        checkpoint, descriptors=short_rows(metadata), regions=regions, ids=id_rows(metadata)
    )
