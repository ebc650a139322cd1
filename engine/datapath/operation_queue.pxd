from libc.stdint cimport int64_t, uint8_t

# The head of a write as the log stores it, up to its data. docs/format.md has the layout.
cdef packed struct WriteHead:
    int64_t sequence
    unsigned short code, number_count
    unsigned int string_count
    int64_t lun, start, size, time_ns
    unsigned int length


cdef class OperationQueue:
    cdef uint8_t[::1] memory
    cdef int64_t *positions
    cdef uint8_t *ring
    cdef readonly int64_t size_bytes

    cdef bint append(self, const void *head, int64_t head_bytes, const void *data, int64_t length) noexcept nogil
    cdef void copy_in(self, int64_t position, const void *data, int64_t length) noexcept nogil
    cdef void copy_out(self, int64_t position, void *out, int64_t length) noexcept nogil
    cdef int64_t free_bytes(self) noexcept nogil
    cdef int64_t pass_over(self, int64_t position, int64_t sequence, int64_t *last) noexcept nogil
    cdef bytes copy_of(self, int64_t start, int64_t stop)
