"""Hash tables from words to words, for the write cache and the index. A dict would make two objects a block."""

import os

import numpy as np

from cpython.mem cimport PyMem_Free, PyMem_Malloc, PyMem_Realloc
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset

cdef extern from *:
    void __builtin_prefetch(const void *)

cdef enum:
    # A batch fetches the bucket of the key so far ahead, since the index's table is too large for the CPU's cache.
    AHEAD = 8

# These two slots of the write cache always hold zeros. They stand for blocks that were written so, or discarded.
ZERO_SLOT, DISCARDED_SLOT = ZERO, DISCARDED

# Clients choose the keys, and must not be able to crowd them into one place. No result depends on it.
cdef uint64_t salt = int.from_bytes(os.urandom(8), "little")


cdef class HashTable:
    """A key that is absent has the value -1."""

    def __dealloc__(self):
        PyMem_Free(self.entries)

    def __len__(self):
        return self.count

    cdef inline uint64_t home(self, int64_t key) noexcept nogil:
        cdef uint64_t mixed = (<uint64_t>key ^ salt) * 0x9E3779B97F4A7C15ULL
        return (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93ULL >> 32 & 2 * self.room - 1

    cdef inline int32_t *bucket(self, int64_t key) noexcept nogil:
        cdef uint64_t mask = 2 * self.room - 1, at = self.home(key)
        while self.buckets[at & mask] >= 0 and self.entries[self.buckets[at & mask]].key != key:
            at += 1
        return &self.buckets[at & mask]

    cdef inline int64_t find(self, int64_t key) noexcept nogil:
        cdef int32_t index = self.bucket(key)[0] if self.count else -1
        return self.entries[index].value if index >= 0 else -1

    cdef void store(self, int64_t key, int64_t value) noexcept:
        """The caller has reserved room."""
        cdef int32_t *bucket = self.bucket(key)
        if bucket[0] < 0:
            bucket[0] = self.count
            self.count += 1
        self.entries[bucket[0]] = Entry(key, value)

    cdef reserve(self, Py_ssize_t more):
        cdef Py_ssize_t i, room = max(4, self.room)
        if self.count + more <= self.room:
            return
        while room < self.count + more:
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
            self.bucket(entries[i].key)[0] = i

    def get(self, int64_t key):
        return self.find(key)

    def lookup(self, const int64_t[:] keys):
        result = np.empty(keys.shape[0], np.int64)
        cdef int64_t[::1] values = result
        cdef Py_ssize_t i
        for i in range(keys.shape[0]):
            if self.count and i + AHEAD < keys.shape[0]:
                __builtin_prefetch(&self.buckets[self.home(keys[i + AHEAD])])
            values[i] = self.find(keys[i])
        return result

    def add(self, const int64_t[:] keys, const int64_t[:] values):
        """A key that is there already gets the new value."""
        cdef Py_ssize_t i
        assert keys.shape[0] == values.shape[0]
        self.reserve(keys.shape[0])
        for i in range(keys.shape[0]):
            if i + AHEAD < keys.shape[0]:
                __builtin_prefetch(&self.buckets[self.home(keys[i + AHEAD])])
            self.store(keys[i], values[i])

    def values(self):
        """In the order in which their keys first came."""
        result = np.empty(self.count, np.int64)
        cdef int64_t[::1] values = result
        cdef Py_ssize_t i
        for i in range(self.count):
            values[i] = self.entries[i].value
        return result

    def rows(self):
        """Each key and its value, by key."""
        result = np.empty((self.count, 2), np.int64)
        cdef int64_t[:, ::1] rows = result
        if self.count:
            memcpy(&rows[0, 0], self.entries, self.count * sizeof(Entry))
        return result.take(result[:, 0].argsort(), axis=0)


cdef class SlotTable(HashTable):
    """From block numbers to slots of the write cache.

    Long discards are kept as ranges. A block that lies in one, and has no entry of its own, has DISCARDED_SLOT.
    """

    def __dealloc__(self):
        PyMem_Free(self.runs)

    def __bool__(self):
        return self.count > 0 or self.run_count > 0

    @property
    def discarded(self):
        """The first block of each long discard and the one after its last, in the order in which they came."""
        return tuple([(self.runs[i].first, self.runs[i].stop) for i in range(self.run_count)])

    cdef int64_t slot_of(self, int64_t number) noexcept nogil:
        cdef int64_t slot = self.find(number)
        cdef Py_ssize_t i
        for i in range(self.run_count if slot < 0 else 0):
            if self.runs[i].first <= number < self.runs[i].stop:
                return DISCARDED
        return slot

    def get(self, int64_t number):
        return self.slot_of(number)

    def assign(self, int64_t first, int64_t stop, int64_t slot):
        """Gives each block of a range an entry with this slot."""
        cdef int64_t number
        self.reserve(max(0, stop - first))
        self.has_discards |= slot == DISCARDED and first < stop
        for number in range(first, stop):
            self.store(number, slot)

    def discard(self, int64_t first, int64_t stop):
        """Gives a range DISCARDED_SLOT, at a cost that does not depend on its length."""
        cdef Py_ssize_t i
        cdef Run *runs = <Run *>PyMem_Realloc(self.runs, (self.run_count + 1) * sizeof(Run))
        if runs == NULL:
            raise MemoryError
        runs[self.run_count] = Run(first, stop)
        self.runs, self.run_count = runs, self.run_count + 1
        self.has_discards = True
        for i in range(self.count):
            if first <= self.entries[i].key < stop:
                self.entries[i].value = DISCARDED
