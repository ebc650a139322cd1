"""Threads that answer reads without the GIL, so that reads use every core and wait for no other request.

They get their work in two ways. The request thread posts *jobs*: reads that are long, or need the disk. And while it
is away or behind, it invites them to *listen*, that is, to take requests from the device themselves. A listener
answers the reads that it can, and puts all else in the inbox.

A thread is started whenever none would be idle, so that as many wait for the disk as clients ask for, and one more is
free. A wait that takes too long is abandoned. The engine then serves that read, and decides when to give up.
"""

import os

from libc.errno cimport EAGAIN, EINTR, ENOENT, ENOMEM, errno
from posix.unistd cimport read as read_device

from engine.encoding.blocks cimport BLOCK
from engine.encoding.locks cimport (
    atomic_get, atomic_set, lock, pthread_cond_broadcast, pthread_cond_init, pthread_cond_signal, pthread_cond_wait,
    pthread_mutex_init, unlock
)
from engine.reading.placements cimport DONE, FAILED, WOULD_WAIT, Outcome
from lsfs.fuse.kept_requests cimport MOST_LISTENERS, invalidate_request
from lsfs.fuse.wire cimport (
    FUSE_BATCH_FORGET, FUSE_FORGET, FUSE_INTERRUPT, FUSE_READ, POLL_NS, now_ns, send_error, send_reply
)

cdef extern from "<poll.h>" nogil:
    struct pollfd:
        int fd
        short events, revents
    short POLLIN
    int poll(pollfd *, unsigned long, int)

cdef enum:
    # With more than this in the inbox, further requests are left with the kernel.
    MOST_HELD_BYTES = 4 << 20
    # A listener that gets nothing for this long gives up its invitation, so that an idle mount does nothing.
    LISTENING_MILLISECONDS = 100
    NO_LISTENER = 0

_CORES = len(os.sched_getaffinity(0))
LISTENER_COUNT = max(1, min(_CORES - 1, MOST_LISTENERS))


cdef class ReaderThreads:
    """The request thread calls the methods, except `run`, which is the body of each thread."""

    def __init__(self, descriptor, path, inbox, kept, latency, start_thread, on_activity):
        """`start_thread` runs a function on a new thread. `on_activity` asks for calls of `supervise`."""
        self.descriptor, self.path, self.inbox, self.latency = descriptor, path, inbox, latency
        self.kept, self.start_thread, self.on_activity = kept, start_thread, on_activity
        self.most_listeners, self.may_poll = LISTENER_COUNT, _CORES > 1
        pthread_mutex_init(&self.mutex, NULL)
        pthread_cond_init(&self.wakeup, NULL)

    cdef bint post(self, const Transfer *request, int64_t started_ns) except -1:
        """Queues a read. Returns False if it cannot, as while a disk hangs and would take every thread."""
        self.add_threads()
        if self.kept is not None:
            self.kept.keep(request)
        lock(&self.mutex)
        cdef bint has_room = self.thread_count and not self.abandoned_count and self.posted - self.taken < MOST_JOBS
        if has_room:
            self.jobs[self.posted % MOST_JOBS] = Job(request[0], started_ns)
            self.posted += 1
        unlock(&self.mutex)
        pthread_cond_signal(&self.wakeup)
        return has_room

    cdef invite(self, bint is_invited):
        if is_invited:
            self.add_threads()
        if is_invited != atomic_get(&self.is_invited):
            lock(&self.mutex)
            atomic_set(&self.is_invited, is_invited)
            is_invited &= self.listener_count < self.most_listeners
            unlock(&self.mutex)
            if is_invited:
                pthread_cond_signal(&self.wakeup)

    cdef add_threads(self):
        """Sees to it that a thread is idle for one more piece of work."""
        lock(&self.mutex)
        cdef bint is_short = self.idle_count <= <int>(self.posted - self.taken) and self.thread_count < MOST_THREADS
        self.idle_count += is_short
        unlock(&self.mutex)
        if is_short:
            try:
                self.start_thread(self.run, Read(self.path, BUFFER_BLOCKS), self.thread_count)
                self.thread_count += 1
            except (RuntimeError, MemoryError):
                lock(&self.mutex)
                self.idle_count -= 1
                unlock(&self.mutex)
        if not self.is_supervised:
            self.is_supervised = True
            self.on_activity()

    @property
    def is_idle(self):
        """Whether no thread has or may take a request, other than abandoned ones."""
        lock(&self.mutex)
        is_idle = self.idle_count + self.abandoned_count == self.thread_count and self.posted == self.taken
        is_idle = is_idle and not self.is_invited
        unlock(&self.mutex)
        return is_idle

    def supervise(self, int64_t overdue_ns):
        """Counts what the threads have done, and abandons waits for reads that came before `overdue_ns`.

        Returns whether it must be called again soon.
        """
        cdef Wait *wait
        cdef int index
        cdef bint is_overdue = False
        lock(&self.mutex)
        for index in range(self.thread_count):
            wait = &self.waits[index]
            if wait.is_under_way and not wait.is_abandoned and wait.job.started_ns < overdue_ns:
                wait.is_abandoned = is_overdue = True
                self.abandoned_count += 1
                self.to_inbox(&wait.job.request, sizeof(Transfer), wait.job.started_ns, True)
        while self.abandoned_count and self.posted != self.taken:
            index = self.taken % MOST_JOBS
            self.to_inbox(&self.jobs[index].request, sizeof(Transfer), self.jobs[index].started_ns, True)
            self.taken += 1
        unlock(&self.mutex)
        if is_overdue:
            # The engine gives out no placement on a member that it finds to be down.
            self.path.placements.clear()
        self.is_supervised = not self.is_idle
        self.path.count()
        if self.is_supervised:
            self.add_threads()
        return self.is_supervised

    def stop(self):
        """Ends each thread once it has done its present work. Reads that wait, or have not begun, stay unanswered."""
        self.invite(False)
        lock(&self.mutex)
        self.is_stopped, self.taken = True, self.posted
        for index in range(self.thread_count):
            if self.waits[index].is_under_way and not self.waits[index].is_abandoned:
                self.waits[index].is_abandoned = True
                self.abandoned_count += 1
        pthread_cond_broadcast(&self.wakeup)
        unlock(&self.mutex)

    def run(self, Read read not None, int index):
        with nogil:
            self.work(read, &self.waits[index])

    cdef void work(self, Read read, Wait *wait) noexcept nogil:
        cdef Job job
        cdef int seat
        lock(&self.mutex)
        while not self.is_stopped:
            if self.posted != self.taken:
                job, self.taken = self.jobs[self.taken % MOST_JOBS], self.taken + 1
                self.idle_count -= 1
                unlock(&self.mutex)
                self.serve(read, &job, wait, NO_LISTENER)
            elif self.is_invited and self.listener_count < self.most_listeners:
                self.idle_count, self.listener_count = self.idle_count - 1, self.listener_count + 1
                if self.listener_count < self.most_listeners:
                    pthread_cond_signal(&self.wakeup)
                seat = 1
                while self.taken_seats & 1 << seat:
                    seat += 1
                self.taken_seats |= 1 << seat
                unlock(&self.mutex)
                self.listen(read, wait, seat)
            else:
                pthread_cond_wait(&self.wakeup, &self.mutex)
                continue
            lock(&self.mutex)
            self.idle_count += 1
        unlock(&self.mutex)

    cdef void listen(self, Read read, Wait *wait, int seat) noexcept nogil:
        """Takes requests until the invitation ends, or one has needed the disk. Each listener has its own `seat`."""
        cdef Transfer *request = <Transfer *>(read.out if self.kept is None else self.kept.buffer(seat))
        cdef pollfd device = pollfd(self.descriptor, POLLIN, 0)
        cdef int64_t poll_until_ns = 0
        cdef Py_ssize_t length
        cdef bint goes_on = True
        cdef Job job
        while goes_on and atomic_get(&self.is_invited):
            length = read_device(self.descriptor, request, BUFFER_BLOCKS * BLOCK)
            job.started_ns = now_ns()
            if length <= 0:
                goes_on = length < 0 and errno in (EAGAIN, EINTR, ENOENT)
                if goes_on and job.started_ns >= poll_until_ns:
                    goes_on = poll(&device, 1, LISTENING_MILLISECONDS) != 0
            elif length == sizeof(Transfer) and request.header.opcode == FUSE_READ:
                job.request = request[0]
                if not self.serve(read, &job, wait, seat):
                    return
                poll_until_ns = now_ns() + POLL_NS if self.may_poll else 0
            elif request.header.opcode != FUSE_INTERRUPT:
                self.pass_on(request, length, job.started_ns)
                goes_on = atomic_get(&self.inbox.held_bytes) < MOST_HELD_BYTES
        lock(&self.mutex)
        self.leave_seat(seat)
        if not goes_on:
            atomic_set(&self.is_invited, False)
        unlock(&self.mutex)

    cdef void leave_seat(self, int seat) noexcept nogil:
        self.listener_count, self.taken_seats = self.listener_count - 1, self.taken_seats & ~(1 << seat)

    cdef void pass_on(self, Transfer *request, Py_ssize_t length, int64_t started_ns) noexcept nogil:
        cdef Transfer *kept = NULL if self.kept is None else <Transfer *>self.kept.keep(request)
        if kept != NULL and request.header.opcode in (FUSE_FORGET, FUSE_BATCH_FORGET):
            # A successor would find it in the listener's buffer, and serve it a second time.
            invalidate_request(request)
            request = kept
        self.to_inbox(request, length, started_ns, False)

    cdef bint serve(self, Read read, Job *job, Wait *wait, int seat) noexcept nogil:
        """Answers a read or hands it over. Returns False if it has waited, which ends a listener's listening."""
        cdef Transfer *request = &job.request
        cdef Outcome outcome = FAILED
        cdef bint has_waited = False
        if read.plan(request.header.nodeid, request.extent.offset, request.extent.size) and not read.left_count:
            outcome = read.fetch(False)
        if outcome != DONE and seat and self.kept is not None:
            self.kept.keep(request)
        if outcome == WOULD_WAIT and self.begin_wait(job, wait, seat):
            outcome, has_waited = read.fetch(True), True
            if not self.end_wait(wait):
                return False
        if outcome == DONE:
            read.finish()
            self.latency.record(now_ns() - job.started_ns)
            # The request thread meets any error of the device itself.
            send_reply(self.descriptor, request.header.unique, read.data, read.length)
        else:
            self.to_inbox(request, sizeof(Transfer), job.started_ns, has_waited or not seat)
        return not has_waited

    cdef bint begin_wait(self, Job *job, Wait *wait, int seat) noexcept nogil:
        """Returns whether the thread may wait for the disk. A listener may only if another can take its place."""
        lock(&self.mutex)
        cdef bint may_wait = not (self.abandoned_count or self.is_stopped) and (self.idle_count > 0 or not seat)
        if may_wait:
            wait[0] = Wait(job[0], True, False)
            if seat:
                self.leave_seat(seat)
        unlock(&self.mutex)
        if may_wait and seat:
            pthread_cond_signal(&self.wakeup)
        return may_wait

    cdef bint end_wait(self, Wait *wait) noexcept nogil:
        """Returns whether the read is still this thread's to answer."""
        lock(&self.mutex)
        cdef bint is_abandoned = wait.is_abandoned
        wait.is_under_way = False
        self.abandoned_count -= is_abandoned
        unlock(&self.mutex)
        return not is_abandoned

    cdef void to_inbox(self, const Transfer *request, Py_ssize_t length, int64_t started_ns,
                        bint is_for_engine) noexcept nogil:
        if not self.inbox.put(request, length, started_ns, is_for_engine):
            send_error(self.descriptor, request.header.unique, ENOMEM)
