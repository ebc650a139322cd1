"""Loops over the cells of metadata pages, where order or a table lookup defeats numpy.

A cell's address is its page id times 512, plus its place in the page.
"""

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy


def apply_deltas(int64_t[::1] page, const uint8_t[::1] bucket, int64_t included):
    """Applies, in order, the deltas whose sequence is above `included`.

    A delta is two words: sequence << 10 | is_addition << 9 | cell, and the value.
    """
    cdef int64_t delta[2]
    cdef Py_ssize_t i
    assert page.shape[0] == 512
    for i in range(bucket.shape[0] // 16):
        memcpy(delta, &bucket[16 * i], 16)
        if delta[0] >> 10 > included:
            if delta[0] & 512:
                page[delta[0] & 511] = <uint64_t>page[delta[0] & 511] + <uint64_t>delta[1]
            else:
                page[delta[0] & 511] = delta[1]


def gather(const int64_t[:, ::1] frames, dict frame_of, uint8_t[::1] used, const int64_t[:] cells,
           int64_t[::1] out, Py_ssize_t start):
    """Reads cells from `start` on. Returns the position of the first whose page is not cached, or the count."""
    cdef int64_t page = -1
    cdef Py_ssize_t i, frame = 0
    assert out.shape[0] == cells.shape[0]
    for i in range(start, cells.shape[0]):
        if cells[i] >> 9 != page:
            page = cells[i] >> 9
            found = frame_of.get(page)
            if found is None:
                return i
            frame = found
            used[frame] = 1
        out[i] = frames[frame, cells[i] & 511]
    return cells.shape[0]


def scatter(int64_t[:, ::1] frames, dict frame_of, const int64_t[:] cells, const int64_t[:] values, bint add):
    """Sets, or adds to, those cells whose pages are cached."""
    cdef int64_t page = -1
    cdef Py_ssize_t i, frame = -1
    assert values.shape[0] == cells.shape[0]
    for i in range(cells.shape[0]):
        if cells[i] >> 9 != page:
            page = cells[i] >> 9
            frame = frame_of.get(page, -1)
        if frame >= 0:
            frames[frame, cells[i] & 511] = <uint64_t>values[i] + (<uint64_t>frames[frame, cells[i] & 511] if add else 0)
