from libc.stdint cimport int64_t, uint8_t

from engine.datapath.operation_queue cimport OperationQueue


cdef class Sequencer:
    cdef readonly OperationQueue unlogged
    cdef readonly int64_t sequence, last_skipped
    cdef public int64_t logged, last_byte_range
    cdef public bint is_skipping
    cdef OperationQueue retained
    cdef int64_t last_inherited, longest_bytes
    cdef object counters, on_half_full

    cpdef bint has_room(self) noexcept
    cdef int64_t number_write(self, bint is_aligned, int64_t lun, int64_t offset, int64_t size, int64_t time_ns,
                              const uint8_t *data, int64_t length) except -1
    cdef queue(self, const void *head, int64_t head_bytes, const void *data, int64_t length)
    cpdef skip(self)
