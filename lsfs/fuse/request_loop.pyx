"""The channel's inner loop: takes requests from the device, and answers those that move or commit data.

It is compiled because decoding, timing and replying in Python cost as much as the engine's part of a small request.
A read takes the engine's compiled read path, here or on a reader thread, and a small write takes a compiled path too.
All else is a call on the file system.
"""

import os

from trio import WouldBlock

from engine.errors import EngineError
from lsfs.fuse.protocol import WRITE_DROPS_SET_ID

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libc.errno cimport EAGAIN, ENOMEM, errno
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport free
from posix.stat cimport S_ISGID, S_ISUID
from posix.unistd cimport read

from engine.datapath.small_writes cimport SmallWrites
from engine.reading.placements cimport DONE, WOULD_WAIT, Outcome
from engine.reading.read cimport Read
from lsfs.fuse.inbox cimport HeldRequest, Inbox
from lsfs.fuse.kept_requests cimport KeptRequests, copy_request
from lsfs.fuse.latency cimport Latency
from lsfs.fuse.reader_threads cimport BUFFER_BLOCKS, ReaderThreads
from lsfs.fuse.wire cimport (
    FUSE_FLUSH, FUSE_FSYNC, FUSE_READ, FUSE_WRITE, FUSE_WRITE_CACHE, POLL_NS, Transfer, fuse_write_out, now_ns,
    send_error, send_reply
)

cdef enum:
    # So many requests in a row were already waiting: clients are queueing, and this thread holds them up.
    BACKLOG = 16
    # After a longer write the client has work of its own to do, and needs the core more.
    POLLED_BYTES = 65536
    # Unpacking so many blocks would keep other requests waiting for longer than a trip to a reader thread takes.
    POSTED_BLOCKS = 48
    # Reader threads are invited only this long after a read. They would merely delay other requests.
    READING_NS = 50000000
    # A sync waits for the requests that have already arrived, so that further syncs share its flush, but no longer.
    GATHERING_NS = 200000
    MOST_SYNCS = 64

cdef int DROPS_SET_ID = WRITE_DROPS_SET_ID

cdef struct Sync:
    Transfer request
    Py_ssize_t length
    int64_t started_ns


cdef inline check(int error):
    if error:
        raise OSError(error, os.strerror(error))


cdef class RequestLoop:
    cdef int descriptor
    cdef object show, read_nowait, write_nowait, commit_nowait, view
    cdef uint8_t[::1] buffer
    cdef int64_t poll_until_ns, reading_until_ns, gathering_until_ns
    cdef int backlog
    cdef Read read
    cdef SmallWrites small_writes
    cdef dict open_luns
    cdef Inbox inbox
    cdef KeptRequests kept
    cdef Sync syncs[MOST_SYNCS]
    cdef int sync_count
    # Whether the latest request is a read or a sync that the quick way could not serve.
    cdef bint is_for_engine
    # When the latest request arrived.
    cdef readonly int64_t started_ns
    cdef readonly Latency reads, writes, fsyncs
    cdef readonly ReaderThreads threads

    def __init__(self, descriptor, file_system, request, kept=None):
        """With `kept`, the buffer `request` must be its first, and the caller keeps what it answers later."""
        self.descriptor, self.request, self.inbox, self.kept = descriptor, request, Inbox(), kept
        self.show, self.read_nowait = file_system.show, file_system.read_nowait
        self.write_nowait, self.commit_nowait = file_system.write_nowait, file_system.commit_nowait
        self.reads, self.writes, self.fsyncs = Latency(), Latency(), Latency()

    @property
    def inbox_descriptor(self):
        """It is readable when a reader thread has a request for the loop."""
        return self.inbox.descriptor

    @property
    def request(self):
        """The buffer that holds the latest request, and takes the next."""
        return self.view

    @request.setter
    def request(self, view):
        self.buffer = self.view = view

    def use_pool(self, file_system, start_thread, on_activity):
        """Takes the compiled paths of the file system's pool, and makes `ReaderThreads` with the other arguments."""
        path, self.small_writes, self.open_luns = file_system.read_path, file_system.small_writes, file_system.open_luns
        self.read = Read(path, BUFFER_BLOCKS)
        self.threads = ReaderThreads(
            self.descriptor, path, self.inbox, self.kept, self.reads, start_thread, on_activity
        )

    def submit(self, const uint8_t[::1] request not None):
        """Has the loop serve a request that did not come from the device."""
        if not self.inbox.put(&request[0], request.shape[0], now_ns(), False):
            raise MemoryError

    def end_invitation(self):
        """Tells the reader threads to take no more requests from the device, until the loop has run again."""
        self.threads.invite(False)

    def run(self, int64_t until_ns, bint may_poll):
        """Returns the length of a request that is left to the caller, 0 if none waits, or -1 when time is up.

        If the file system raises anything but WouldBlock, the latest request is still unanswered. Unless the result
        is 0 or -1, syncs may have been gathered, and the caller must run the loop again or call `commit`.
        """
        cdef Py_ssize_t length = 0
        self.inbox.watch(True)
        try:
            while now_ns() < until_ns:
                if self.sync_count and (self.sync_count == MOST_SYNCS or now_ns() > self.gathering_until_ns):
                    self.commit()
                self.threads.invite(self.backlog > BACKLOG and self.started_ns < self.reading_until_ns)
                length = self.receive(self.poll_until_ns if may_poll and not self.sync_count else 0)
                if not length and self.sync_count:
                    self.commit()
                elif not length or not self.serve(length):
                    return length
            self.commit()
            return -1
        except WouldBlock:
            return length
        finally:
            self.inbox.watch(False)
            self.threads.invite(self.started_ns < self.reading_until_ns)
            self.read.path.count()

    cpdef void expect_another(self) noexcept:
        self.poll_until_ns = now_ns() + POLL_NS

    cdef Py_ssize_t receive(self, int64_t poll_until_ns) except -1:
        """Returns the length of the next request from the inbox or the device, or 0."""
        cdef Py_ssize_t length = 0
        cdef HeldRequest *held
        cdef int error = 0
        cdef bint waited = False
        with nogil:
            while True:
                held = self.inbox.take()
                if held != NULL:
                    length, self.started_ns, self.is_for_engine = held.length, held.started_ns, held.is_for_engine
                    copy_request(&self.buffer[0], held + 1, length)
                    free(held)
                    break
                self.started_ns, self.is_for_engine = now_ns(), False
                length = read(self.descriptor, &self.buffer[0], self.buffer.shape[0])
                if length >= 0 or errno != EAGAIN:
                    error = errno if length < 0 else 0
                    break
                waited = True
                if self.started_ns >= poll_until_ns:
                    break
        check(error)
        self.poll_until_ns = 0
        self.backlog = max(0, self.backlog - BACKLOG // 4) if waited else min(4 * BACKLOG, self.backlog + 1)
        return max(0, length)

    cdef bint serve(self, Py_ssize_t length) except -1:
        cdef Transfer *request = <Transfer *>&self.buffer[0]
        cdef uint64_t node = request.header.nodeid
        cdef int opcode = request.header.opcode
        cdef fuse_write_out written
        if opcode == FUSE_READ:
            self.reading_until_ns = self.started_ns + READING_NS
            if self.is_for_engine or not self.try_read(request):
                self.reply_data(self.read_nowait(node, request.extent.offset, request.extent.size))
                self.expect_another()
            return True
        if opcode == FUSE_WRITE:
            if request.extent.size > POLLED_BYTES:
                self.threads.invite(self.started_ns < self.reading_until_ns)
            self.write(request, length)
            written.size, written.padding = request.extent.size, 0
            self.reply(&written, sizeof(written), self.writes)
            if written.size > POLLED_BYTES:
                return True
        elif opcode == FUSE_FSYNC and not self.is_for_engine and <size_t>length <= sizeof(Transfer):
            if not self.sync_count:
                self.gathering_until_ns = now_ns() + GATHERING_NS
            self.syncs[self.sync_count] = Sync(request[0], length, self.started_ns)
            self.sync_count += 1
            if self.kept is not None:
                self.kept.keep(request)
            return True
        elif opcode == FUSE_FSYNC or opcode == FUSE_FLUSH:
            self.commit_nowait(node, opcode == FUSE_FSYNC)
            self.reply(NULL, 0, self.fsyncs if opcode == FUSE_FSYNC else None)
        else:
            return False
        self.expect_another()
        return True

    cdef write(self, const Transfer *request, Py_ssize_t length):
        cdef bint from_cache = request.extent.write_flags & FUSE_WRITE_CACHE
        cdef const uint8_t *data = <const uint8_t *>(request + 1)
        cdef int64_t size = length - <Py_ssize_t>sizeof(Transfer)
        lun = self.open_luns.get(request.header.nodeid)
        if lun is not None and request.extent.write_flags & DROPS_SET_ID and lun.inode.mode & (S_ISUID | S_ISGID):
            raise WouldBlock
        if lun is None or not self.small_writes.write(lun.inode, request.extent.offset, data, size, not from_cache):
            payload = self.view[sizeof(Transfer) : length]
            self.write_nowait(request.header.nodeid, request.extent.offset, payload, from_cache)

    cpdef commit(self):
        """Answers the gathered syncs with one commit. If that cannot be done at once, each goes its own way."""
        cdef int index, error = 0, count = self.sync_count
        cdef bint is_done = True
        cdef Sync *sync
        if not count:
            return
        self.sync_count = 0
        self.threads.invite(self.started_ns < self.reading_until_ns)
        try:
            self.commit_nowait(self.syncs[0].request.header.nodeid, True)
        except (WouldBlock, EngineError):
            is_done = False
        with nogil:
            for index in range(count):
                sync = &self.syncs[index]
                if is_done:
                    error = send_reply(self.descriptor, sync.request.header.unique, NULL, 0) or error
                    self.fsyncs.record(now_ns() - sync.started_ns)
                elif not self.inbox.put(&sync.request, sync.length, sync.started_ns, True):
                    send_error(self.descriptor, sync.request.header.unique, ENOMEM)
        check(error)
        self.expect_another()

    cdef bint try_read(self, const Transfer *request) except -1:
        """Answers a read or posts it to the reader threads. Returns False if it is one for the engine."""
        cdef Outcome outcome = WOULD_WAIT
        cdef uint64_t node = request.header.nodeid
        if not self.read.plan(node, request.extent.offset, request.extent.size):
            self.show(node)
            if not self.read.plan(node, request.extent.offset, request.extent.size):
                return False
        if self.read.left_count or not self.read.place_all():
            return False
        if self.read.want_count < POSTED_BLOCKS:
            with nogil:
                outcome = self.read.fetch(False)
        if outcome != DONE:
            return outcome == WOULD_WAIT and self.threads.post(request, self.started_ns)
        self.read.finish()
        self.reply(self.read.data, self.read.length, self.reads)
        self.expect_another()
        return True

    cdef reply_data(self, data):
        cdef Py_buffer view
        PyObject_GetBuffer(data, &view, PyBUF_SIMPLE)
        try:
            self.reply(view.buf, view.len, self.reads)
        finally:
            PyBuffer_Release(&view)

    cdef reply(self, const void *body, size_t length, Latency latency):
        cdef int error
        with nogil:
            error = send_reply(self.descriptor, (<Transfer *>&self.buffer[0]).header.unique, body, length)
        check(error)
        if latency is not None:
            latency.record(now_ns() - self.started_ns)
