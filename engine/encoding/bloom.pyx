"""Blocked Bloom filters. A key sets six bits in one 64-byte line, so a probe is one cache miss."""

from libc.stdint cimport int64_t, uint8_t, uint64_t

cdef extern from *:
    void __builtin_prefetch(const void *) nogil

cdef enum:
    # So many lines are fetched together, so that their misses overlap.
    AHEAD = 32


cdef inline uint64_t stir(uint64_t value) noexcept nogil:
    return (value ^ value >> 32) * 0xD6E8FEB86659FD93ULL

cdef inline uint64_t mix(uint64_t key) noexcept nogil:
    return stir(key * 0x9E3779B97F4A7C15ULL)

cdef inline uint8_t *line_of(uint8_t *bits, uint64_t lines, uint64_t mixed) noexcept nogil:
    return bits + 64 * ((mixed >> 32) * lines >> 32)


cdef inline bint visit(uint8_t *bits, uint64_t lines, uint64_t key, bint insert) noexcept nogil:
    cdef uint8_t *line = line_of(bits, lines, mix(key))
    cdef uint64_t bit, mixed = stir(mix(key))
    cdef int present = 1
    for _ in range(6):
        bit = mixed >> 55
        mixed <<= 9
        present &= line[bit >> 3] >> (bit & 7)
        if insert:
            line[bit >> 3] |= 1 << (bit & 7)
    return present


def add(uint8_t[::1] bits, const int64_t[:] keys):
    cdef Py_ssize_t i
    assert bits.shape[0] >= 64
    for i in range(keys.shape[0]):
        visit(&bits[0], bits.shape[0] // 64, keys[i], True)


def contains(uint8_t[::1] bits, int64_t key):
    assert bits.shape[0] >= 64
    return visit(&bits[0], bits.shape[0] // 64, key, False)


def probe(uint8_t[:, ::1] filters, const int64_t[:] rows, const int64_t[:] first_keys, const int64_t[:] keys,
          const int64_t[:] found, bint unfiltered):
    """Tries the keys for which `found` is negative on ranges that begin at `first_keys` and have filters in `rows`.

    A range whose row is negative has no filter, and passes every key if `unfiltered` is set.
    Returns the position and range of each key that passed, and how many a filter stopped.
    """
    cdef Py_ssize_t positions[AHEAD]
    cdef Py_ssize_t ranges[AHEAD]
    cdef Py_ssize_t i, j, at, span, waiting = 0, stopped = 0, count = keys.shape[0]
    cdef uint64_t lines = filters.shape[1] // 64
    assert rows.shape[0] == first_keys.shape[0] > 0 and found.shape[0] == count and lines
    passed = []
    for i in range(count):
        if found[i] < 0 and keys[i] >= first_keys[0]:
            at, span = 0, rows.shape[0]
            while span > 1:
                at += span // 2 * (first_keys[at + span // 2] <= keys[i])
                span -= span // 2
            assert rows[at] < filters.shape[0]
            if rows[at] >= 0:
                __builtin_prefetch(line_of(&filters[rows[at], 0], lines, mix(keys[i])))
                positions[waiting], ranges[waiting] = i, at
                waiting += 1
            elif unfiltered:
                passed.append((i, at))
        if waiting == AHEAD or i == count - 1:
            for j in range(waiting):
                if visit(&filters[rows[ranges[j]], 0], lines, keys[positions[j]], False):
                    passed.append((positions[j], ranges[j]))
                else:
                    stopped += 1
            waiting = 0
    return passed, stopped
