"""A queue of operations, in the encoding of the write log, within a buffer of fixed size."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.string cimport memcpy

cdef enum:
    # The words at the start of the buffer. The two positions count bytes, and never wrap.
    HEAD, TAIL
    HEADER_BYTES = 64
    # An operation's sequence, code and two counts.
    FIXED_BYTES = 16


cdef class OperationQueue:
    def __init__(self, uint8_t[::1] memory not None):
        """Takes a buffer of zeros."""
        assert memory.shape[0] > HEADER_BYTES
        self.memory, self.positions, self.ring = memory, <int64_t *>&memory[0], &memory[HEADER_BYTES]
        self.size_bytes = memory.shape[0] - HEADER_BYTES

    @property
    def used_bytes(self):
        return self.positions[HEAD] - self.positions[TAIL]

    cdef bint append(self, const void *head, int64_t head_bytes, const void *data, int64_t length) noexcept nogil:
        """Adds one operation, given in two pieces. Returns False if there is no room for it."""
        cdef int64_t start = self.positions[HEAD], end = start + head_bytes + length
        if end - self.positions[TAIL] > self.size_bytes:
            return False
        self.copy_in(start, head, head_bytes)
        self.copy_in(start + head_bytes, data, length)
        self.positions[HEAD] = end
        return True

    cdef void copy_in(self, int64_t position, const void *data, int64_t length) noexcept nogil:
        cdef int64_t offset = position % self.size_bytes, first = min(length, self.size_bytes - offset)
        memcpy(self.ring + offset, data, first)
        memcpy(self.ring, <const uint8_t *>data + first, length - first)

    cdef void copy_out(self, int64_t position, void *out, int64_t length) noexcept nogil:
        cdef int64_t offset = position % self.size_bytes, first = min(length, self.size_bytes - offset)
        memcpy(out, self.ring + offset, first)
        memcpy(<uint8_t *>out + first, self.ring, length - first)

    def contents(self):
        """Returns a copy of the operations, oldest first."""
        cdef int64_t length = self.used_bytes
        result = PyBytes_FromStringAndSize(NULL, length)
        self.copy_out(self.positions[TAIL], PyBytes_AS_STRING(result), length)
        return result

    def drop_through(self, int64_t sequence):
        """Removes the operations up to the one with this number."""
        cdef int64_t lengths_at, position = self.positions[TAIL]
        cdef unsigned int index, length = 0
        cdef WriteHead head
        while position < self.positions[HEAD]:
            self.copy_out(position, &head, FIXED_BYTES)
            if head.sequence > sequence:
                break
            lengths_at = position + FIXED_BYTES + sizeof(int64_t) * head.number_count
            position = lengths_at + sizeof(length) * head.string_count
            for index in range(head.string_count):
                self.copy_out(lengths_at + sizeof(length) * index, &length, sizeof(length))
                position += length
        self.positions[TAIL] = position

    def clear(self):
        self.positions[HEAD] = self.positions[TAIL] = 0
