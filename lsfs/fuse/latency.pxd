from libc.stdint cimport int64_t

cdef enum:
    BUCKETS = 26

cdef class Latency:
    cdef int64_t counts[BUCKETS]
    cdef int64_t total_ns
    cpdef void add(self, int64_t nanoseconds) noexcept
