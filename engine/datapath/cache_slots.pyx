"""Copies written bytes into the slots of the write cache. `engine.datapath.write_cache` says which slots are free."""

from libc.string cimport memchr, memcmp, memcpy, memset

from engine.encoding.blocks cimport BLOCK
from engine.encoding.hash_tables cimport DISCARDED, ZERO

FRAGMENT_SLOTS = MOST_PART_SLOTS


cdef class CacheSlots:
    """The methods use slots from `free_slot` on, and return how many they have taken."""

    def __init__(self, blocks, fragment_flags):
        assert blocks.shape[1] == BLOCK and len(blocks) == len(fragment_flags)
        self.blocks, self.fragment_flags = blocks, fragment_flags.view("uint8")

    def put_blocks(self, lun, first, const uint8_t[::1] data not None, free_slot):
        return self.copy_blocks(lun.active, first, &data[0], data.shape[0] // BLOCK, free_slot)

    def put_part(self, lun, offset, const uint8_t[::1] data not None, free_slot):
        return self.copy_part(lun.active, lun.frozen, lun.size, offset, &data[0], data.shape[0], free_slot)

    cdef int copy_blocks(self, SlotTable active, int64_t first, const uint8_t *data, int64_t count,
                         int64_t free_slot) except -1:
        """Takes whole blocks. One of zeros is not copied, but it uses up a slot all the same."""
        cdef int64_t index
        assert DISCARDED < free_slot <= self.blocks.shape[0] - count
        active.reserve(count)
        for index in range(count):
            if memcmp(data + index * BLOCK, &self.blocks[ZERO, 0], BLOCK) == 0:
                active.store(first + index, ZERO)
            else:
                memcpy(&self.blocks[free_slot + index, 0], data + index * BLOCK, BLOCK)
                active.store(first + index, free_slot + index)
        return count

    cdef int copy_part(self, SlotTable active, SlotTable frozen, int64_t size, int64_t offset, const uint8_t *data,
                       int64_t length, int64_t free_slot) except -1:
        """Takes bytes within one block of a LUN that had `size` bytes before.

        Only a fragment changes in place. Otherwise the block gets a new slot, with all that is known of it in memory.
        """
        cdef int64_t number = offset // BLOCK, start = offset % BLOCK, used_bytes = size - number * BLOCK
        cdef int64_t slot = active.slot_of(number), older_slot = slot if slot >= 0 else frozen.slot_of(number)
        cdef bint is_cached = older_slot >= 0 and not self.fragment_flags[older_slot]
        cdef int taken = 0
        assert offset >= 0 and start + length <= BLOCK
        if slot < 0 or is_cached:
            slot, taken = free_slot, MOST_PART_SLOTS if used_bytes > 0 and not is_cached else 1
            assert DISCARDED < slot <= self.blocks.shape[0] - taken
            active.reserve(1)
            memcpy(&self.blocks[slot, 0], &self.blocks[older_slot if is_cached else ZERO, 0], BLOCK)
            if taken == MOST_PART_SLOTS:
                # What lies past the size is known to be zeros.
                used_bytes = min(used_bytes, BLOCK)
                memset(&self.blocks[slot + 1, 0], False, used_bytes)
                memset(&self.blocks[slot + 1, 0] + used_bytes, True, BLOCK - used_bytes)
                self.fragment_flags[slot] = True
            active.store(number, slot)
        memcpy(&self.blocks[slot, start], data, length)
        if self.fragment_flags[slot]:
            memset(&self.blocks[slot + 1, start], True, length)
            self.fragment_flags[slot] = memchr(&self.blocks[slot + 1, 0], False, BLOCK) != NULL
        return taken
