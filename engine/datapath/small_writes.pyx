"""The compiled path for the commonest write: a few whole blocks, or part of one, that change nothing else.

It has the effect that `engine.datapath.write` would have, and leaves every decision to that module: a write that grows
its LUN, is the first to it in a batch, must wake the flusher, has to wait or is refused goes there.
"""

from engine.datapath.cache_slots cimport MOST_PART_SLOTS
from engine.encoding.blocks cimport BLOCK
from engine.encoding.hash_tables cimport SlotTable
from engine.encoding.locks cimport lock, unlock

cdef enum:
    # Readers of all LUNs wait while the bytes are copied.
    MOST_BYTES = 16 * BLOCK


cdef class SmallWrites:
    def __init__(self, context, cache, order, space, Sequencer sequencer not None, Frames frames not None, takes_parts):
        """`takes_parts()` says whether the pool's log can hold a write to part of a block."""
        self.health, self.counters, self.now_ns = context.health, context.counters, context.runtime.now_ns
        self.cache, self.slots, self.batch_blocks = cache, cache.slots, cache.batch_blocks
        self.order, self.admit, self.sequencer, self.frames = order, space.admit, sequencer, frames
        self.takes_parts = takes_parts

    def try_write(self, lun, int64_t offset, const uint8_t[::1] data not None, bint touch):
        return self.write(lun, offset, &data[0], data.shape[0], touch)

    cdef bint write(self, lun, int64_t offset, const uint8_t *data, int64_t length, bint touch) except -1:
        """Returns False, having done nothing, unless the write is such a one. `touch` sets the LUN's times."""
        cdef bint is_aligned = (offset | length) % BLOCK == 0
        cdef int64_t size = lun.size, slot_count = length // BLOCK if is_aligned else MOST_PART_SLOTS
        if not (0 < length <= MOST_BYTES and 0 <= offset <= size - length):
            return False
        if not (is_aligned or (offset % BLOCK + length <= BLOCK and self.takes_parts())):
            return False
        batch = self.cache.active
        cdef int64_t used = batch.block_count, free_slot = batch.first_slot
        if used + slot_count > (self.batch_blocks if self.cache.frozen is not None else self.batch_blocks // 2 - 1):
            return False
        if self.health.reason is not None or self.order.exclusives or not lun.writable or lun not in batch.luns:
            return False
        if not (self.sequencer.has_room() and self.admit(slot_count)):
            return False

        cdef SlotTable active = lun.active, frozen = lun.frozen
        cdef int64_t number = lun.id
        time_ns = self.now_ns() if touch else lun.mtime_ns
        try:
            batch.last_sequence = self.sequencer.number_write(is_aligned, number, offset, size, time_ns, data, length)
            # The LUN's view stays shown. Its size and its tables remain the same, and they change under the mutex.
            lock(&self.frames.mutex)
            try:
                if is_aligned:
                    used += self.slots.copy_blocks(active, offset // BLOCK, data, slot_count, free_slot + used)
                else:
                    used += self.slots.copy_part(active, frozen, size, offset, data, length, free_slot + used)
            finally:
                unlock(&self.frames.mutex)
            batch.block_count = used
        except Exception as error:
            self.health.stop(f"an operation that had been numbered could not be cached: {error!r}")
            raise
        if touch:
            lun.mtime_ns = lun.ctime_ns = time_ns
        self.counters.client_writes += 1
        self.counters.client_bytes_written += length
        return True
