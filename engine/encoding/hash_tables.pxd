from libc.stdint cimport int32_t, int64_t, uint64_t

cdef enum:
    ZERO = 0
    DISCARDED = 1

cdef struct Entry:
    int64_t key
    int64_t value

cdef struct Run:
    int64_t first
    int64_t stop


cdef class HashTable:
    cdef Entry *entries
    # Twice as many as the entries have room for. Each is an index among them, or -1.
    cdef int32_t *buckets
    cdef Py_ssize_t count, room

    cdef inline uint64_t home(self, int64_t key) noexcept nogil
    cdef inline int32_t *bucket(self, int64_t key) noexcept nogil
    cdef inline int64_t find(self, int64_t key) noexcept nogil
    cdef void store(self, int64_t key, int64_t value) noexcept
    cdef reserve(self, Py_ssize_t more)


cdef class SlotTable(HashTable):
    # The long discards, in the order in which they came.
    cdef Run *runs
    cdef Py_ssize_t run_count
    # Whether it has ever been given a discard, of either form.
    cdef readonly bint has_discards

    cdef int64_t slot_of(self, int64_t number) noexcept nogil
