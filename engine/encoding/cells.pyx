"""Loops over the cells of metadata pages, where order or a table lookup defeats numpy.

In memory a delta is two words, which only this module packs and unpacks:
sequence << 10 | is_addition << 9 | index of the cell, and the value.
"""

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_Resize
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from engine.encoding.cell_words cimport CELL_BITS, PAGE_CELLS, first_cell_of, index_of, page_of
from engine.encoding.frames cimport Frames
from engine.encoding.locks cimport lock, unlock


def file_deltas(dict buckets, const int64_t[:, :] rows):
    """Appends deltas, as rows of a checkpoint, to the buckets of their pages."""
    cdef int64_t delta[2]
    cdef Py_ssize_t i, used, stop, start = 0
    cdef bytearray bucket
    assert rows.shape[1] == 4
    while start < rows.shape[0]:
        stop = start + 1
        while stop < rows.shape[0] and rows[stop, 1] == rows[start, 1]:
            stop += 1
        page = rows[start, 1]
        bucket = buckets.get(page)
        if bucket is None:
            bucket = buckets[page] = bytearray()
        used = len(bucket)
        PyByteArray_Resize(bucket, used + 16 * (stop - start))
        for i in range(start, stop):
            delta[0], delta[1] = <uint64_t>rows[i, 0] << 9 | rows[i, 2], rows[i, 3]
            memcpy(PyByteArray_AS_STRING(bucket) + used + 16 * (i - start), delta, 16)
        start = stop


def apply_deltas(int64_t[::1] page, const uint8_t[::1] bucket, int64_t included):
    """Applies, in order, the deltas whose sequence is above `included`."""
    cdef int64_t delta[2]
    cdef Py_ssize_t i
    assert page.shape[0] == PAGE_CELLS
    for i in range(bucket.shape[0] // 16):
        memcpy(delta, &bucket[16 * i], 16)
        if delta[0] >> 10 > included:
            if delta[0] & 512:
                page[delta[0] & 511] = <uint64_t>page[delta[0] & 511] + <uint64_t>delta[1]
            else:
                page[delta[0] & 511] = delta[1]


def list_deltas(const uint8_t[::1] bucket):
    """Returns whether each delta is an addition, the index of its cell, and its value."""
    cdef int64_t delta[2]
    cdef Py_ssize_t i
    listed = []
    for i in range(bucket.shape[0] // 16):
        memcpy(delta, &bucket[16 * i], 16)
        listed.append((delta[0] & 512 != 0, delta[0] & 511, delta[1]))
    return listed


def drop_deltas(bytearray bucket, int64_t included):
    """Removes the leading deltas whose sequence is at most `included`, and returns how many those were."""
    cdef int64_t word
    cdef Py_ssize_t count = 0
    while 16 * count < len(bucket):
        memcpy(&word, PyByteArray_AS_STRING(bucket) + 16 * count, 8)
        if word >> 10 > included:
            break
        count += 1
    del bucket[: 16 * count]
    return count


def skip_page(const int64_t[:] cells, int64_t[::1] out, Py_ssize_t start, int64_t missing):
    """Gives `missing` for the cells from `start` on that share a page. Returns the position after them."""
    cdef Py_ssize_t i = start
    assert out.shape[0] == cells.shape[0] and start >= 0
    while i < cells.shape[0] and page_of(cells[i]) == page_of(cells[start]):
        out[i] = missing
        i += 1
    return i


cdef class CachedCells:
    """The cells of the pages in a cache. `load` brings a page in and returns its frame, or raises."""

    cdef Frames frames
    cdef object load
    cdef object counters

    def __init__(self, frames, load, counters):
        self.frames, self.load, self.counters = frames, load, counters

    cpdef int64_t cell(self, int64_t address) except? -1:
        cdef Py_ssize_t frame = self.frames.find(page_of(address))
        if frame < 0:
            frame = self.load(page_of(address))
        else:
            self.counters.page_cache_hits += 1
            self.frames.used[frame] = 1
        return self.frames.cells[frame, index_of(address)]

    def descend(self, int64_t first_cell, int64_t tag, int64_t tag_mask, int64_t number_mask, int64_t entry,
                int64_t index, int shift):
        """Follows entries that have this tag down a radix tree, by the bits of the index from `shift` down."""
        while shift >= 0 and entry & tag_mask == tag:
            entry = self.cell(first_cell + first_cell_of(entry & number_mask) + index_of(index >> min(shift, 63)))
            shift -= CELL_BITS
        return entry

    def gather(self, const int64_t[:] cells, int64_t[::1] out, Py_ssize_t start):
        """Reads cells from `start` on. Returns the position of the first whose page is not cached, or the count."""
        cdef int64_t page = -1
        cdef Py_ssize_t i, frame = 0
        assert out.shape[0] == cells.shape[0]
        for i in range(start, cells.shape[0]):
            if page_of(cells[i]) != page:
                page = page_of(cells[i])
                frame = self.frames.find(page)
                if frame < 0:
                    return i
                self.frames.used[frame] = 1
            out[i] = self.frames.cells[frame, index_of(cells[i])]
        self.counters.page_cache_hits += 1
        return cells.shape[0]

    def scatter(self, const int64_t[:] cells, const int64_t[:] values, bint add):
        """Sets, or adds to, those cells whose pages are cached."""
        cdef int64_t page = -1
        cdef int64_t *cell
        cdef Py_ssize_t i, frame = -1
        assert values.shape[0] == cells.shape[0]
        lock(&self.frames.mutex)
        for i in range(cells.shape[0]):
            if page_of(cells[i]) != page:
                page = page_of(cells[i])
                frame = self.frames.find(page)
            if frame >= 0:
                cell = &self.frames.cells[frame, index_of(cells[i])]
                cell[0] = <uint64_t>values[i] + (<uint64_t>cell[0] if add else 0)
        unlock(&self.frames.mutex)
