"""Arithmetic on buffers in GF(2^8), for parity."""

from libc.stdint cimport uint8_t

cdef extern from "vectors.h" nogil:
    void galois_add(uint8_t *target, const uint8_t *source, size_t length, unsigned factor)


def add_multiple(uint8_t[::1] target, const uint8_t[::1] source, uint8_t factor):
    """target += factor * source."""
    assert target.shape[0] == source.shape[0]
    with nogil:
        galois_add(&target[0], &source[0], source.shape[0], factor)


def add_folded(uint8_t[::1] target, const uint8_t[::1] source):
    """Adds each target-sized piece of `source` to `target`. The last piece may be short."""
    cdef Py_ssize_t start = 0, width = target.shape[0]
    assert width > 0
    with nogil:
        while start < source.shape[0]:
            galois_add(&target[0], &source[start], min(width, source.shape[0] - start), 1)
            start += width
