"""Gives each operation its number, and queues it for the next commit.

Once the queue overflows, it and all further operations are *skipped*, until the write log starts a checkpoint. If there
is a second queue, of retained operations, it gets every one. `engine.datapath.retention` keeps room in that.
"""

from engine.datapath.log_format import Code

from engine.datapath.operation_queue cimport WriteHead
from engine.encoding.blocks cimport BLOCK

cdef int WRITE = Code.WRITE, WRITE_BYTES = Code.WRITE_BYTES


cdef class Sequencer:
    """`sequence` is the latest number, and `last_byte_range` that of the latest operation on part of a block.

    Operations up to `logged` are in the write log already, so replay queues none.
    """

    def __init__(self, int64_t sequence, OperationQueue unlogged not None, counters):
        self.sequence = self.logged = sequence
        self.unlogged, self.counters = unlogged, counters

    def retain_in(self, OperationQueue retained not None, int64_t longest_bytes, on_half_full):
        """Starts to add each operation to `retained`, apart from those that it has had."""
        self.retained, self.last_inherited = retained, retained.last
        self.longest_bytes, self.on_half_full = longest_bytes, on_half_full

    cpdef bint has_room(self) noexcept:
        """Returns whether another operation may be numbered."""
        if self.retained is None or self.sequence < self.last_inherited:
            return True
        return self.retained.free_bytes() >= self.longest_bytes

    def add(self, const uint8_t[::1] encoded):
        """Takes the operation that has been encoded with the next number. Without an encoding it is skipped."""
        self.sequence += 1
        if encoded is not None:
            return self.queue(&encoded[0], encoded.shape[0], &encoded[0], 0)
        self.skip()
        if self.retained is not None and self.sequence > self.last_inherited:
            self.retained.drop_through(self.sequence)

    def add_write(self, bint is_aligned, lun, offset, size, time_ns, const uint8_t[::1] data not None):
        self.number_write(is_aligned, lun, offset, size, time_ns, &data[0], data.shape[0])

    cdef int64_t number_write(self, bint is_aligned, int64_t lun, int64_t offset, int64_t size, int64_t time_ns,
                              const uint8_t *data, int64_t length) except -1:
        """Takes a Write if it `is_aligned`, and otherwise a WriteBytes. Returns its number."""
        self.sequence += 1
        cdef WriteHead head = WriteHead(self.sequence, WRITE_BYTES, 4, 1, lun, offset, size, time_ns, length)
        if is_aligned:
            head.code, head.start = WRITE, offset // BLOCK
        else:
            self.last_byte_range = self.sequence
        self.queue(&head, sizeof(head), data, length)
        return self.sequence

    cdef queue(self, const void *head, int64_t head_bytes, const void *data, int64_t length):
        if self.retained is not None and self.sequence > self.last_inherited:
            if not self.retained.append(head, head_bytes, data, length):
                # A successor must find that it lacks this operation, and not pass over it.
                self.retained.drop_through(self.sequence)
            if 2 * self.retained.free_bytes() < self.retained.size_bytes:
                self.on_half_full()
        if self.sequence <= self.logged:
            return
        if self.is_skipping or not self.unlogged.append(head, head_bytes, data, length):
            self.counters.write_log_bytes_skipped += length
            self.skip()

    cpdef skip(self):
        """Leaves every operation that is not logged yet, and those that follow, to a checkpoint."""
        if not self.is_skipping:
            self.counters.write_log_bytes_skipped += self.unlogged.used_bytes
            self.unlogged.clear()
        self.is_skipping, self.last_skipped = True, self.sequence
