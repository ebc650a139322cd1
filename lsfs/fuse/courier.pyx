"""Errands: reads within one stored block that the engine has located, and whose rest needs no Python.

Fetching, unpacking and replying are most of a small read. Without the GIL, a second thread can do them while
the pump locates the next. An errand holds nothing, so its bytes may be gone or were never cached. Then it is
returned unanswered, and the engine reads the block itself.
"""

import os

from posix.types cimport off_t
from posix.uio cimport iovec

from engine.encoding.blocks cimport BLOCK
from lsfs.fuse.wire cimport now_ns, send_reply

cdef extern from "<stdatomic.h>" nogil:
    unsigned atomic_fetch_add(atomic_uint *, unsigned)

cdef extern from "<semaphore.h>" nogil:
    int sem_init(sem_t *, int, unsigned)
    int sem_post(sem_t *)
    int sem_wait(sem_t *)
    int sem_trywait(sem_t *)

cdef extern from "<sched.h>" nogil:
    int sched_yield()

cdef extern from "<sys/uio.h>" nogil:
    int RWF_NOWAIT
    ssize_t preadv2(int, const iovec *, int, off_t, int)

cdef enum:
    NONE_WAITING = -1
    # Waking the thread would cost the pump as much as an errand, so it yields this often before it sleeps.
    LINGERING_YIELDS = 100


cdef class Runner:
    """What one thread needs to run errands."""

    def __init__(self, descriptor):
        self.descriptor, self.unpacker = descriptor, Unpacker()

    cdef int run(self, Errand *errand) noexcept nogil:
        """Leaves the errand ANSWERED or RETURNED. Returns 0, or the errno of a reply that failed."""
        cdef Transfer request = errand.request
        cdef iovec piece = iovec(&self.stored[0], errand.seal & MOST_STORED_BYTES)
        cdef const uint8_t *block = NULL
        if preadv2(errand.source, &piece, 1, errand.position, RWF_NOWAIT) == <ssize_t>piece.iov_len:
            block = self.unpacker.block(self.stored, piece.iov_len, errand.place, errand.seal)
        if block == NULL:
            errand.state = RETURNED
            return 0
        errand.ended_ns = now_ns()
        # Given up before the reply, since the client that wakes may take this thread's core for a while.
        errand.state = ANSWERED
        block += request.extent.offset % BLOCK
        return send_reply(self.descriptor, request.header.unique, block, request.extent.size)


cdef class Courier:
    """A queue of errands. The pump posts and collects them, in order, and it or one other thread runs them.

    The semaphore counts the errands that nobody has taken. A count with no errand behind it is the dismissal.
    """

    def __init__(self, descriptor):
        self.own, self.helper = Runner(descriptor), Runner(descriptor)
        sem_init(&self.waiting, 0, 0)

    def run(self):
        """For a thread of its own, until it is dismissed."""
        cdef int yields = 0, error = 0
        with nogil:
            while not error:
                if sem_trywait(&self.waiting) == 0 or (yields > LINGERING_YIELDS and sem_wait(&self.waiting) == 0):
                    yields, error = 0, self.take(self.own)
                else:
                    yields += 1
                    sched_yield()
        if error != NONE_WAITING:
            raise OSError(error, os.strerror(error))

    def dismiss(self):
        """The pump must not run again."""
        sem_post(&self.waiting)

    cdef Errand *vacancy(self) noexcept:
        """The errand to fill in before `post`, or NULL if the queue is full."""
        return &self.errands[self.posted % ERRANDS] if self.posted - self.collected < ERRANDS else NULL

    cdef void post(self) noexcept:
        self.errands[self.posted % ERRANDS].state = POSTED
        self.posted += 1
        sem_post(&self.waiting)

    cdef int help(self) noexcept nogil:
        """Runs one errand on the pump's thread, or else lets the other thread have the core. Returns 0 or an errno."""
        if sem_trywait(&self.waiting) == 0:
            return self.take(self.helper)
        sched_yield()
        return 0

    cdef bint has_ended(self) noexcept nogil:
        """Whether the oldest errand has."""
        return self.posted != self.collected and self.errands[self.collected % ERRANDS].state != POSTED

    cdef Errand *collect(self) noexcept:
        """The oldest errand if it has ended, valid until the next `vacancy`. Otherwise NULL."""
        if not self.has_ended():
            return NULL
        self.collected += 1
        return &self.errands[(self.collected - 1) % ERRANDS]

    cdef int take(self, Runner runner) noexcept nogil:
        """For the holder of a count."""
        cdef Errand *errand = &self.errands[atomic_fetch_add(&self.taken, 1) % ERRANDS]
        return runner.run(errand) if errand.state == POSTED else NONE_WAITING
