"""The checkpoint store: a mirrored ring and the boot area on the members, the regions, and the ledger."""

import struct
from collections.abc import Callable

from engine.context import Context
from engine.errors import Unavailable
from engine.storage.descriptors import Descriptor
from engine.storage.features import Feature
from engine.storage.label import Label
from engine.storage.ledger.ledger import Ledger, Sizes
from engine.storage.logs import Logs
from engine.storage.members import Members
from engine.storage.stores import Mark, RegionStore

_MARK = struct.Struct("<QQ")
# For the header of a side, the mark, and what encryption adds.
_BOOT_OVERHEAD_BYTES = 96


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
        written = self.boot.write(number, _MARK.pack(*self.journal.head) * self._is_encrypted + record)
        self._members.flush()
        self._counters.metadata_bytes_written += written
