"""Holds every request that has been read and not answered, in memory that outlives the process.

Threads read from the kernel straight into *buffers* there. A request that is still unanswered when its buffer is needed
again is first *kept* in a slot. Nothing marks a request as answered, since no mark could be set in the same instant as
the reply. The kernel is asked instead: it takes the acknowledgement of an interrupt only for a request that it still
waits for, and that changes nothing. A FORGET has no reply, and so counts as unserved until it is erased.
"""

from libc.stddef cimport size_t
from libc.string cimport memcpy, memset
from posix.mman cimport mlock
from posix.unistd cimport write

from engine.encoding.locks cimport lock, pthread_mutex_init, publish, unlock
from lsfs.fuse.wire cimport FUSE_BATCH_FORGET, FUSE_FORGET, FUSE_INTERRUPT, fuse_in_header, fuse_out_header

cdef enum:
    HEADER_BYTES = 4096
    INTERRUPT_BIT = 1
    # A request's unique id ends so far into it.
    UNIQUE_END = 16

# The size and the count of each shelf's slots. Only those that are used take memory.
_SHELVES = ((512, 16384), (72 << 10, 4096), (BUFFER_BYTES, 512))
_BUFFERS_BYTES = (1 + MOST_LISTENERS) * BUFFER_BYTES
MEMORY_BYTES = HEADER_BYTES + _BUFFERS_BYTES + sum([count * (size + 8) for size, count in _SHELVES])


cdef void invalidate_request(void *request) noexcept nogil:
    publish(<int64_t *>&(<fuse_in_header *>request).unique, 0)


cdef void copy_request(void *target, const void *request, Py_ssize_t length) noexcept nogil:
    """Copies a request so that the target has no unique id until it is whole."""
    invalidate_request(target)
    memcpy(target, request, UNIQUE_END - sizeof(uint64_t))
    memcpy(<uint8_t *>target + UNIQUE_END, <const uint8_t *>request + UNIQUE_END, max(0, length - UNIQUE_END))
    publish(<int64_t *>&(<fuse_in_header *>target).unique, (<const fuse_in_header *>request).unique)


cdef bint awaits_reply(int descriptor, uint64_t unique) noexcept nogil:
    cdef fuse_out_header probe = fuse_out_header(sizeof(fuse_out_header), 0, unique | INTERRUPT_BIT)
    return write(descriptor, &probe, sizeof(probe)) > 0


cdef class KeptRequests:
    """Buffer 0 is the request thread's, and the others are for listeners. Any thread may keep a request."""

    def __init__(self, memory, int descriptor):
        """Takes MEMORY_BYTES of zeros, or what a predecessor has left."""
        cdef uint8_t[::1] view = memory
        cdef uint8_t *at = &view[0] + HEADER_BYTES + <size_t>_BUFFERS_BYTES
        cdef int64_t *words = <int64_t *>&view[0]
        assert view.shape[0] == MEMORY_BYTES
        self.memory, self.start, self.descriptor, self.has_overflowed = memory, &view[0], descriptor, words + SHELVES
        for index, (size, count) in enumerate(_SHELVES):
            self.shelves[index] = Shelf(size, count, 0, words + <int>index, <int64_t *>at, at + <size_t>(8 * count))
            at += <size_t>(count * (size + 8))
        pthread_mutex_init(&self.mutex, NULL)

    cdef uint8_t *buffer(self, int index) noexcept nogil:
        return self.start + HEADER_BYTES + index * BUFFER_BYTES

    def prepare_buffers(self, int listener_count):
        """Returns buffer 0, once all that will be used are in memory. Call it after `inherit`.

        The kernel fails a request that it must copy into an absent page, if the process is killed as it reads.
        """
        memset(self.buffer(0), 0, (1 + listener_count) * BUFFER_BYTES)
        mlock(self.buffer(0), (1 + listener_count) * BUFFER_BYTES)
        return self.memory[HEADER_BYTES : HEADER_BYTES + BUFFER_BYTES]

    @property
    def is_complete(self):
        """Whether every request has found a slot."""
        return not self.has_overflowed[0]

    def awaits_reply(self, uint64_t unique):
        return awaits_reply(self.descriptor, unique)

    cdef bint is_unserved(self, const void *request) noexcept nogil:
        cdef const fuse_in_header *header = <const fuse_in_header *>request
        if not header.unique or header.opcode == FUSE_INTERRUPT:
            return False
        return header.opcode in (FUSE_FORGET, FUSE_BATCH_FORGET) or awaits_reply(self.descriptor, header.unique)

    def keep_latest(self):
        """Keeps the request in buffer 0."""
        self.keep(self.buffer(0))

    cdef uint8_t *keep(self, const void *request) noexcept nogil:
        """Returns the request's copy. If no slot is free it returns NULL, and no successor can take over any more."""
        cdef const fuse_in_header *header = <const fuse_in_header *>request
        cdef Shelf *shelf = self.shelves
        cdef int64_t slot = 0
        while shelf.slot_bytes < header.len:
            shelf += 1
        lock(&self.mutex)
        while slot < shelf.used[0] and <uint64_t>shelf.uniques[slot] != header.unique:
            slot += 1
        if slot == shelf.used[0] and (slot := self.free_slot(shelf)) >= 0:
            publish(&shelf.uniques[slot], 0)
            memcpy(shelf.slots + slot * shelf.slot_bytes, request, header.len)
            publish(&shelf.uniques[slot], header.unique)
        unlock(&self.mutex)
        return shelf.slots + slot * shelf.slot_bytes if slot >= 0 else NULL

    cdef int64_t free_slot(self, Shelf *shelf) noexcept nogil:
        """Tries the slots in turn, since requests are mostly answered in their order, and then takes a new one."""
        for _ in range(shelf.used[0]):
            shelf.cursor = (shelf.cursor + 1) % shelf.used[0]
            if not (shelf.uniques[shelf.cursor] and self.is_unserved(shelf.slots + shelf.cursor * shelf.slot_bytes)):
                return shelf.cursor
        if shelf.used[0] == shelf.slot_count:
            publish(self.has_overflowed, True)
            return -1
        publish(shelf.used, shelf.used[0] + 1)
        return shelf.used[0] - 1

    def erase(self, uint64_t unique):
        """Says that the request thread has served a FORGET."""
        cdef int64_t slot
        cdef int index
        lock(&self.mutex)
        for index in range(SHELVES):
            for slot in range(self.shelves[index].used[0]):
                if <uint64_t>self.shelves[index].uniques[slot] == unique:
                    publish(&self.shelves[index].uniques[slot], 0)
        unlock(&self.mutex)
        if (<fuse_in_header *>self.buffer(0)).unique == unique:
            invalidate_request(self.buffer(0))

    def inherit(self):
        """Returns the requests that a predecessor left unserved, by their ids."""
        cdef uint8_t *request
        cdef int index
        cdef int64_t slot
        for index in range(1 + MOST_LISTENERS):
            if self.is_unserved(self.buffer(index)):
                self.keep(self.buffer(index))
                invalidate_request(self.buffer(index))
        found = {}
        for index in range(SHELVES):
            for slot in range(self.shelves[index].used[0]):
                request = self.shelves[index].slots + slot * self.shelves[index].slot_bytes
                if self.shelves[index].uniques[slot] and self.is_unserved(request):
                    found[(<fuse_in_header *>request).unique] = request[: (<fuse_in_header *>request).len]
        return dict(sorted(found.items()))
