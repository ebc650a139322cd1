"""A hash table from block numbers to slots of the write cache. A dict would make two objects for each block."""

import numpy as np

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

cdef enum:
    BLOCK = 4096

cdef struct Entry:
    int64_t number
    int64_t slot

cdef uint8_t zeros[BLOCK]
memset(zeros, 0, BLOCK)


cdef class SlotTable:
    # In order of arrival, which is often sorted already.
    cdef Entry *entries
    # Twice as many as the entries have room for. Each is an index among them, or -1.
    cdef int32_t *buckets
    cdef Py_ssize_t count, room

    def __dealloc__(self):
        PyMem_Free(self.entries)

    def __len__(self):
        return self.count

    cdef int32_t *bucket(self, int64_t number) noexcept:
        cdef uint64_t mask = 2 * self.room - 1, at = <uint64_t>number * 0x9E3779B97F4A7C15ULL >> 40
        while self.buckets[at & mask] >= 0 and self.entries[self.buckets[at & mask]].number != number:
            at += 1
        return &self.buckets[at & mask]

    cdef int64_t slot(self, int64_t number) noexcept:
        cdef int32_t index = self.bucket(number)[0] if self.count else -1
        return self.entries[index].slot if index >= 0 else -1

    cdef reserve(self, Py_ssize_t count):
        cdef Py_ssize_t i, room = max(4, self.room)
        while room < count:
            room *= 2
        cdef Entry *entries = <Entry *>PyMem_Malloc(room * (sizeof(Entry) + 2 * sizeof(int32_t)))
        if entries == NULL:
            raise MemoryError
        for i in range(self.count):
            entries[i] = self.entries[i]
        PyMem_Free(self.entries)
        self.entries, self.buckets, self.room = entries, <int32_t *>(entries + room), room
        memset(self.buckets, 0xFF, 2 * room * sizeof(int32_t))
        for i in range(self.count):
            self.bucket(entries[i].number)[0] = i

    def put(self, int64_t first, const uint8_t[::1] data, uint8_t[::1] cache, Py_ssize_t slot):
        """Copies blocks to the slots from `slot` on. Those of zeros share slot 0, which must hold zeros."""
        cdef Py_ssize_t i, count = data.shape[0] // BLOCK
        cdef int32_t *bucket
        cdef bint is_zero
        assert 0 < slot <= cache.shape[0] // BLOCK - count
        if self.count + count > self.room:
            self.reserve(self.count + count)
        for i in range(count):
            is_zero = memcmp(&data[i * BLOCK], zeros, BLOCK) == 0
            if not is_zero:
                memcpy(&cache[(slot + i) * BLOCK], &data[i * BLOCK], BLOCK)
            bucket = self.bucket(first + i)
            if bucket[0] < 0:
                bucket[0] = self.count
                self.count += 1
            self.entries[bucket[0]] = Entry(first + i, 0 if is_zero else slot + i)

    def get(self, int64_t number):
        """The slot, or -1."""
        return self.slot(number)

    def get_range(self, int64_t first, Py_ssize_t count):
        result = np.empty(count, np.int64)
        cdef int64_t[::1] slots = result
        cdef Py_ssize_t i
        for i in range(count):
            slots[i] = self.slot(first + i)
        return result

    def rows(self):
        """Each block's number and slot, by number."""
        result = np.empty((self.count, 2), np.int64)
        cdef int64_t[:, ::1] rows = result
        if self.count:
            memcpy(&rows[0, 0], self.entries, self.count * sizeof(Entry))
        return result.take(result[:, 0].argsort(kind="stable"), axis=0)
