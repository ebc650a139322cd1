"""How one mount divides its memory, and how large its units of work are. None of it is stored."""

from dataclasses import dataclass

from engine.arrays import BLOCK_BYTES

MIB = 1 << 20

# Measured costs of a Python hash table entry with its keys and values.
_TRANSLATION_ENTRY_BYTES = 320
PAGE_FRAME_BYTES = BLOCK_BYTES + 160
# More would mean fewer checkpoints during an import, and more to replay in a takeover.
_RETAINED_BATCHES = 8
_LEAST_WORKING_BYTES = 16 * MIB


def retained_bytes(memory_bytes: int) -> int:
    """Returns the room for operations that outlive the process. A checkpoint frees all but the two cached batches."""
    return _RETAINED_BATCHES * Settings.for_memory(memory_bytes).batch_blocks * BLOCK_BYTES


@dataclass(frozen=True)
class Settings:
    """The limits of one mount's caches and batches. `for_memory` derives them from `--memory`."""

    batch_blocks: int
    cached_pages: int
    translation_entries: int
    delta_bytes: int
    index_tuples: int
    filter_bytes: int
    unwritten_bytes: int
    # What cached pages, the index's filters and unpacked blocks may take together. The blocks get what is left.
    caches_bytes: int = 0
    # What one walk over the pool, by check or the optimizer, may keep in memory.
    working_bytes: int = _LEAST_WORKING_BYTES
    # Work on fewer blocks than this costs less than handing it to a thread.
    offload_blocks: int = 48
    optimizes_when_idle: bool = True

    @property
    def ledger_bytes(self) -> int:
        """The room for cached regions of the ledger, which is in proportion to that for translation entries."""
        return self.translation_entries * _TRANSLATION_ENTRY_BYTES // 4

    @property
    def unfiled_rows(self) -> int:
        """How many changed rows of the ledger may wait in memory to be filed."""
        return self.translation_entries // 4

    @classmethod
    def for_memory(cls, memory_bytes: int) -> "Settings":
        return cls(
            batch_blocks=min(4096, memory_bytes // 16 // BLOCK_BYTES),
            cached_pages=memory_bytes // 4 // PAGE_FRAME_BYTES,
            translation_entries=memory_bytes // 16 // _TRANSLATION_ENTRY_BYTES,
            delta_bytes=min(32 * MIB, memory_bytes // 8),
            index_tuples=min(1 << 18, memory_bytes // 512),
            filter_bytes=memory_bytes // 4,
            unwritten_bytes=min(32 * MIB, memory_bytes // 16),
            caches_bytes=memory_bytes * 9 // 16,
            # From 512 MiB on, the upper limits above leave more than this unused.
            working_bytes=memory_bytes // 6 if memory_bytes >= 512 * MIB else _LEAST_WORKING_BYTES,
        )
