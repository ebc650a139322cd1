from libc.stdint cimport int64_t, uint8_t

from engine.encoding.hash_tables cimport SlotTable

cdef enum:
    # A fragment's bytes are in one slot, and its mask is in the next.
    MOST_PART_SLOTS = 2


cdef class CacheSlots:
    cdef uint8_t[:, ::1] blocks
    cdef uint8_t[::1] fragment_flags

    cdef int copy_blocks(self, SlotTable active, int64_t first, const uint8_t *data, int64_t count,
                         int64_t free_slot) except -1
    cdef int copy_part(self, SlotTable active, SlotTable frozen, int64_t size, int64_t offset, const uint8_t *data,
                       int64_t length, int64_t free_slot) except -1
