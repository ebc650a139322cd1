"""Blocked Bloom filters. A key sets six bits in one 64-byte line, so a probe is one cache miss."""

import numpy as np

from libc.stdint cimport int64_t, uint8_t, uint64_t


cdef inline bint visit(uint8_t *bits, uint64_t lines, uint64_t key, bint insert) noexcept nogil:
    cdef uint64_t mixed = key * 0x9E3779B97F4A7C15ULL
    mixed = (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93ULL
    cdef uint8_t *line = bits + 64 * ((mixed >> 32) * lines >> 32)
    cdef uint64_t bit
    mixed = (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93ULL
    for _ in range(6):
        bit = mixed >> 55
        mixed <<= 9
        if insert:
            line[bit >> 3] |= 1 << (bit & 7)
        elif not line[bit >> 3] >> (bit & 7) & 1:
            return False
    return True


def add(uint8_t[::1] bits, const int64_t[:] keys):
    cdef Py_ssize_t i
    assert bits.shape[0] >= 64
    for i in range(keys.shape[0]):
        visit(&bits[0], bits.shape[0] // 64, keys[i], True)


def contains(uint8_t[::1] bits, int64_t key):
    assert bits.shape[0] >= 64
    return visit(&bits[0], bits.shape[0] // 64, key, False)


def probe(uint8_t[:, ::1] filters, const int64_t[:] rows, const int64_t[:] keys):
    """Whether each key may be in the filter of its row. A negative row has no filter, and may hold any."""
    cdef Py_ssize_t i
    assert rows.shape[0] == keys.shape[0] and filters.shape[1] >= 64
    result = np.empty(keys.shape[0], np.uint8)
    cdef uint8_t[::1] found = result
    for i in range(keys.shape[0]):
        assert rows[i] < filters.shape[0]
        found[i] = rows[i] < 0 or visit(&filters[rows[i], 0], filters.shape[1] // 64, keys[i], False)
    return result.view(np.bool_)
