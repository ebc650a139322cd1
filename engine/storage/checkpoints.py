"""The checkpoint store: a mirrored ring and the boot area on the members, the regions, and the ledger."""

import struct
import sys
from collections.abc import Callable

from engine.context import Context
from engine.errors import Unavailable
from engine.storage.descriptors import METADATA_KINDS, Descriptor, Kind
from engine.storage.features import Feature
from engine.storage.label import Label
from engine.storage.ledger.ledger import Ledger, Sizes
from engine.storage.logs import Logs
from engine.storage.members import Members
from engine.storage.stores import Mark, RegionStore

_MARK = struct.Struct("<QQ")
# For the header of a side, the mark, and what encryption adds.
_BOOT_OVERHEAD_BYTES = 96
# What a segment of metadata takes in the boot record of a pool without a ledger, with its share of the regions.
# An id takes half as much again, and in a bucket each segment comes with more regions.
_SEGMENT_BYTES, _SEGMENT_BYTES_WITH_ID, _SEGMENT_BYTES_IN_BUCKET = 48, 72, 144
# With a ledger, only a bucket's segments of regions must be listed. This leaves nearly half the room for other rows.
_SEGMENT_OF_REGIONS_BYTES = 128


def ledger_sizes(label: Label) -> Sizes:
    geometry = label.geometry
    return Sizes(
        label.slot_count,
        label.fast_slot_count,
        geometry.spare_slots,
        label.parity,
        Feature.SEGMENT_IDS in label.features,
        geometry.region_entries,
        geometry.journal_bytes,
        geometry.boot_bytes,
    )


class Checkpoints:
    """Implements `engine.storage.stores.CheckpointStore`, which describes the methods."""

    def __init__(
        self,
        context: Context,
        members: Members,
        logs: Logs,
        ledger: Ledger,
        regions: RegionStore,
        flush_segments: Callable[[], None],
        must_stay: Callable[[Descriptor], bool] = lambda descriptor: False,
    ) -> None:
        """`flush_segments` makes all written segments and regions durable. `must_stay` picks rows not to file."""
        self._health, self._counters = context.health, context.counters
        self._members = members
        self.journal, self.boot = logs.journal, logs.boot
        self.ledger, self.regions = ledger, regions
        self._flush_segments = flush_segments
        self._must_stay = must_stay
        self.boot_bytes = members.geometry.boot_bytes - _BOOT_OVERHEAD_BYTES
        self._is_encrypted = context.cipher.is_encrypting
        self.boot_follows: Mark | None = None

    @property
    def listable_segments(self) -> int:
        descriptors, is_in_bucket = self.ledger.descriptors, self._members.label.is_in_bucket
        counts = descriptors.segment_count
        if self.ledger.is_paged:
            most = self.boot_bytes // _SEGMENT_OF_REGIONS_BYTES if is_in_bucket else sys.maxsize
            return most - counts[Kind.REGIONS]
        if is_in_bucket:
            cost = _SEGMENT_BYTES_IN_BUCKET
        else:
            cost = _SEGMENT_BYTES_WITH_ID if descriptors.has_ids else _SEGMENT_BYTES
        return self.boot_bytes // cost - sum(counts[kind] for kind in METADATA_KINDS)

    async def file_ledger(self) -> None:
        await self.ledger.file(self.regions.replace, self._must_stay)

    def read_boot(self) -> tuple[bytes, Unavailable | None]:
        record = self.boot.read()
        if self._is_encrypted:
            record, self.boot_follows = record[_MARK.size :], Mark(*_MARK.unpack_from(record))
        return record, self.boot.no_answer

    def append(self, record: bytes) -> None:
        if not self.journal.fits(len(record)):
            self._health.stop("a checkpoint does not fit in the journal; mount the pool again")
        self._flush_segments()
        # Appending the same record twice would repeat its additions.
        with self._health.stopping_on_failure():
            written = self.journal.append(record)
            self.journal.flush()
        self._counters.metadata_bytes_written += written

    def write_boot(self, number: int, record: bytes) -> None:
        if self._is_encrypted:
            record = _MARK.pack(*self.journal.head) + record
        written = self.boot.write(number, record)
        self._members.flush()
        self._counters.metadata_bytes_written += written
