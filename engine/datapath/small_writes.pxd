from libc.stdint cimport int64_t, uint8_t

from engine.datapath.cache_slots cimport CacheSlots
from engine.datapath.sequencer cimport Sequencer
from engine.encoding.frames cimport Frames


cdef class SmallWrites:
    cdef object health, counters, now_ns, cache, order, admit, takes_parts
    cdef CacheSlots slots
    cdef Sequencer sequencer
    cdef Frames frames
    cdef int64_t batch_blocks

    cdef bint write(self, lun, int64_t offset, const uint8_t *data, int64_t length, bint touch) except -1
