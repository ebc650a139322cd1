"""XXH3-64, the checksum of everything that is stored."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t

cdef extern from "libraries.h" nogil:
    uint64_t xxh3(const void *data, size_t length, uint64_t seed)


def checksum(const uint8_t[::1] data, uint64_t seed=0):
    """The low 63 bits, so that the result fits a signed word."""
    return xxh3(&data[0], data.shape[0], seed) & 0x7FFFFFFFFFFFFFFFULL


def sector_checksums(const uint8_t[::1] data, uint32_t[::1] out):
    """The low 32 bits for each 4 KiB of `data`."""
    cdef Py_ssize_t sector
    assert data.shape[0] == out.shape[0] * 4096
    with nogil:
        for sector in range(out.shape[0]):
            out[sector] = <uint32_t>xxh3(&data[sector * 4096], 4096, 0)
