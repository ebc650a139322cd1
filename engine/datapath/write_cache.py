"""Acknowledged blocks that are not in the map yet: an active batch, and a frozen one being flushed."""

from dataclasses import dataclass, field

from engine.arrays import BLOCK_BYTES, Bytes
from engine.datapath.digests import Digests
from engine.datapath.lun import Attributes, Lun
from engine.encoding.hash_tables import SlotTable
from engine.storage.device import aligned_buffer


@dataclass
class Batch:
    """A cut of the one order of operations, across all LUNs."""

    first_slot: int
    block_count: int = 0
    # The attributes are filled in when the batch freezes.
    luns: dict[Lun, Attributes | None] = field(default_factory=dict)
    last_sequence: int = 0


class WriteCache:
    def __init__(self, batch_blocks: int, batch_luns: int) -> None:
        self.batch_blocks = batch_blocks
        self._batch_luns = batch_luns
        # Slot 0 stays zeros, and stands for every such block.
        self.blocks = aligned_buffer((1 + 2 * batch_blocks) * BLOCK_BYTES).reshape(-1, BLOCK_BYTES)
        self._bytes = self.blocks.data.cast("B")
        self.digests = Digests(self.blocks)
        self.active = Batch(1)
        self.frozen: Batch | None = None

    @property
    def block_count(self) -> int:
        return self.active.block_count + (self.frozen.block_count if self.frozen else 0)

    @property
    def is_empty(self) -> bool:
        return not self.active.luns and self.frozen is None

    def fits(self, lun: Lun, block_count: int) -> bool:
        batch = self.active
        return batch.block_count + block_count <= self.batch_blocks and (
            lun in batch.luns or len(batch.luns) < self._batch_luns
        )

    def put(self, lun: Lun, sequence: int, first_block: int = 0, data: Bytes = b"") -> None:
        """Takes whole blocks, or with none a change of attributes."""
        batch = self.active
        if data:
            lun.active.put(first_block, data, self._bytes, batch.first_slot + batch.block_count)
        batch.luns[lun] = None
        batch.block_count += len(data) // BLOCK_BYTES
        batch.last_sequence = sequence

    def block(self, slot: int) -> bytes:
        return self._bytes[slot * BLOCK_BYTES : (slot + 1) * BLOCK_BYTES].tobytes()

    def freeze(self) -> Batch:
        assert self.frozen is None
        batch = self.frozen = self.active
        self.active = Batch(self.batch_blocks + 2 - batch.first_slot)
        for lun in batch.luns:
            batch.luns[lun] = lun.attributes()
            lun.frozen, lun.active = lun.active, SlotTable()
        return batch

    def retire(self) -> None:
        """Forgets the frozen batch, which the map now holds."""
        assert self.frozen is not None
        for lun in self.frozen.luns:
            lun.frozen = SlotTable()
        self.digests.forget(slice(self.frozen.first_slot, self.frozen.first_slot + self.batch_blocks))
        self.frozen = None
