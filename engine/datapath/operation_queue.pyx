"""A queue of operations, in the encoding of the write log, within a buffer of fixed size.

All its state is in the buffer, and `append` and `drop_through` leave that valid wherever the process is killed.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport INT64_MAX
from libc.string cimport memcpy

from engine.encoding.locks cimport publish

cdef enum:
    # The words at the start of the buffer. The two positions count bytes, and never wrap.
    HEAD, TAIL, DROPPED
    HEADER_BYTES = 64
    # An operation's sequence, code and two counts.
    FIXED_BYTES = 16


cdef class OperationQueue:
    def __init__(self, uint8_t[::1] memory not None):
        """Takes a buffer of zeros, or one that another queue has left."""
        assert memory.shape[0] > HEADER_BYTES
        self.memory, self.positions, self.ring = memory, <int64_t *>&memory[0], &memory[HEADER_BYTES]
        self.size_bytes = memory.shape[0] - HEADER_BYTES

    @property
    def used_bytes(self):
        return self.size_bytes - self.free_bytes()

    cdef int64_t free_bytes(self) noexcept nogil:
        return self.size_bytes - (self.positions[HEAD] - self.positions[TAIL])

    @property
    def dropped(self):
        """The highest number that `drop_through` was given."""
        return self.positions[DROPPED]

    @property
    def last(self):
        """The number of the latest operation, whether it is still held or not."""
        cdef int64_t last = 0
        self.pass_over(self.positions[TAIL], INT64_MAX, &last)
        return max(last, self.positions[DROPPED])

    cdef bint append(self, const void *head, int64_t head_bytes, const void *data, int64_t length) noexcept nogil:
        """Adds one operation, given in two pieces. Returns False if there is no room for it."""
        cdef int64_t start = self.positions[HEAD], end = start + head_bytes + length
        if end - start > self.free_bytes():
            return False
        self.copy_in(start, head, head_bytes)
        self.copy_in(start + head_bytes, data, length)
        publish(&self.positions[HEAD], end)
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
        return self.copy_of(self.positions[TAIL], self.positions[HEAD])

    def each_after(self, int64_t sequence):
        """Yields a copy of each operation with a higher number. Meanwhile some may be dropped, but none added."""
        cdef int64_t last, start = self.pass_over(self.positions[TAIL], sequence, &last), stop
        while start < self.positions[HEAD]:
            sequence += 1
            stop = self.pass_over(start, sequence, &last)
            yield self.copy_of(start, stop)
            start = stop

    cdef bytes copy_of(self, int64_t start, int64_t stop):
        result = PyBytes_FromStringAndSize(NULL, stop - start)
        self.copy_out(start, PyBytes_AS_STRING(result), stop - start)
        return result

    def drop_through(self, int64_t sequence):
        """Removes the operations up to the one with this number."""
        cdef int64_t last
        publish(&self.positions[DROPPED], max(sequence, self.positions[DROPPED]))
        publish(&self.positions[TAIL], self.pass_over(self.positions[TAIL], sequence, &last))

    cdef int64_t pass_over(self, int64_t position, int64_t sequence, int64_t *last) noexcept nogil:
        """Advances a position past the operations up to a number, and sets `last` to that of the last, if any."""
        cdef int64_t lengths_at
        cdef unsigned int index, length = 0
        cdef WriteHead head
        while position < self.positions[HEAD]:
            self.copy_out(position, &head, FIXED_BYTES)
            if head.sequence > sequence:
                break
            last[0], lengths_at = head.sequence, position + FIXED_BYTES + sizeof(int64_t) * head.number_count
            position = lengths_at + sizeof(length) * head.string_count
            for index in range(head.string_count):
                self.copy_out(lengths_at + sizeof(length) * index, &length, sizeof(length))
                position += length
        return position

    def clear(self):
        self.positions[HEAD] = self.positions[TAIL] = 0
