from libc.stdint cimport int64_t, uint8_t, uint64_t

from engine.encoding.locks cimport pthread_mutex_t

cdef enum:
    # Any request fits so many bytes.
    BUFFER_BYTES = 258 * 4096
    MOST_LISTENERS = 8
    SHELVES = 3

# Slots of one size. `uniques` has the id of the request in each, or 0, and `used[0]` counts those ever used.
cdef struct Shelf:
    int64_t slot_bytes, slot_count, cursor
    int64_t *used
    int64_t *uniques
    uint8_t *slots


cdef class KeptRequests:
    cdef object memory
    cdef uint8_t *start
    cdef int64_t *has_overflowed
    cdef int descriptor
    cdef Shelf shelves[SHELVES]
    cdef pthread_mutex_t mutex

    cdef uint8_t *buffer(self, int index) noexcept nogil
    cdef uint8_t *keep(self, const void *request) noexcept nogil
    cdef int64_t free_slot(self, Shelf *shelf) noexcept nogil
    cdef bint is_unserved(self, const void *request) noexcept nogil


cdef void copy_request(void *target, const void *request, Py_ssize_t length) noexcept nogil
cdef void invalidate_request(void *request) noexcept nogil
