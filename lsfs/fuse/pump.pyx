"""The channel's inner loop: takes requests from the device, and answers those that move or commit data.

It is compiled because decoding, timing and replying in Python cost as much as the engine's part of a small
request. Like the channel it holds no logic: each request is one call on the file system.
"""

import os

from trio import WouldBlock

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libc.errno cimport EAGAIN, ENOENT, errno
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec
from posix.uio cimport iovec, writev
from posix.unistd cimport read

from lsfs.fuse.latency cimport Latency

cdef extern from "<linux/fuse.h>":
    enum:
        FUSE_READ, FUSE_WRITE, FUSE_FSYNC, FUSE_FLUSH, FUSE_WRITE_CACHE
    struct fuse_in_header:
        uint32_t opcode
        uint64_t unique, nodeid
    struct fuse_out_header:
        uint32_t len
        int32_t error
        uint64_t unique
    # A READ begins with the same fields.
    struct fuse_write_in:
        uint64_t offset
        uint32_t size, write_flags
    struct fuse_write_out:
        uint32_t size, padding

cdef extern from "courier.h" nogil:
    ctypedef struct Courier:
        pass
    void courier_open(Courier *, int)
    bint courier_post(Courier *, const fuse_out_header *, const void *)
    int courier_help(Courier *)
    void courier_dismiss(Courier *)
    int courier_run(Courier *)

cdef enum:
    # So many requests in a row were already waiting: clients are queueing, and this thread holds them up.
    BACKLOG = 64
    # A client that waits for each answer sends its next request within this time. Sleeping would double its wait.
    POLL_NS = 60000
    # After a longer write the client has work of its own to do, and needs the core more.
    POLLED_BYTES = 65536


cdef inline int64_t now_ns() noexcept nogil:
    """The clock of `time.monotonic_ns`."""
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return <int64_t>now.tv_sec * 1000000000 + now.tv_nsec


cdef class Pump:
    cdef int descriptor
    cdef object read_nowait, write_nowait, commit_nowait, view
    cdef uint8_t[::1] buffer
    cdef int64_t poll_until_ns
    cdef Courier courier
    cdef bint has_spare_core
    cdef int backlog
    # When the latest request arrived.
    cdef readonly int64_t started_ns
    cdef readonly Latency reads, writes, fsyncs

    def __init__(self, descriptor, file_system, request):
        self.descriptor, self.request = descriptor, request
        self.read_nowait, self.write_nowait = file_system.read_nowait, file_system.write_nowait
        self.commit_nowait = file_system.commit_nowait
        self.reads, self.writes, self.fsyncs = Latency(), Latency(), Latency()
        self.has_spare_core = len(os.sched_getaffinity(0)) > 1
        courier_open(&self.courier, descriptor)

    def run_courier(self):
        """For a thread of its own, until it is dismissed: sends the replies to small reads during a backlog.

        A reply wakes its client, which is a third of such a read's time. Writes gain nothing by this, since
        their hashing and compression already fill the other cores.
        """
        cdef int error
        with nogil:
            error = courier_run(&self.courier)
        if error:
            raise OSError(error, os.strerror(error))

    def dismiss_courier(self):
        """The pump must not run again."""
        courier_dismiss(&self.courier)

    @property
    def request(self):
        """The buffer that holds the latest request, and takes the next."""
        return self.view

    @request.setter
    def request(self, view):
        self.buffer = self.view = view

    def run(self, int64_t until_ns, bint may_poll):
        """Returns the length of a request that is left to the caller, 0 if none waits, or -1 when time is up.

        If the file system raises anything but WouldBlock, the latest request is still unanswered.
        """
        cdef Py_ssize_t length
        while now_ns() < until_ns:
            length = self.receive(self.poll_until_ns if may_poll else 0)
            try:
                if not length or not self.serve(length):
                    return length
            except WouldBlock:
                return length
        return -1

    cpdef void expect_another(self) noexcept:
        self.poll_until_ns = now_ns() + POLL_NS

    cdef Py_ssize_t receive(self, int64_t poll_until_ns) except -1:
        cdef Py_ssize_t length
        cdef int error
        cdef bint waited = False
        with nogil:
            while True:
                self.started_ns = now_ns()
                length = read(self.descriptor, &self.buffer[0], self.buffer.shape[0])
                error = errno if length < 0 else 0
                if error != EAGAIN:
                    break
                waited = True
                # The courier's thread may be waiting for a core, and the clients for its replies.
                error = courier_help(&self.courier) or EAGAIN
                if error != EAGAIN or self.started_ns >= poll_until_ns:
                    break
        if error and error != EAGAIN:
            raise OSError(error, os.strerror(error))
        self.poll_until_ns = 0
        self.backlog = max(0, self.backlog - BACKLOG // 4) if waited else min(2 * BACKLOG, self.backlog + 1)
        return max(0, length)

    cdef bint serve(self, Py_ssize_t length) except -1:
        cdef fuse_in_header *header = <fuse_in_header *>&self.buffer[0]
        cdef fuse_write_in *extent = <fuse_write_in *>(header + 1)
        cdef fuse_write_out written
        cdef Py_buffer data
        if header.opcode == FUSE_READ:
            PyObject_GetBuffer(self.read_nowait(header.nodeid, extent.offset, extent.size), &data, PyBUF_SIMPLE)
            try:
                self.reply(header.unique, data.buf, data.len, self.reads)
            finally:
                PyBuffer_Release(&data)
        elif header.opcode == FUSE_WRITE:
            payload = self.view[sizeof(fuse_in_header) + sizeof(fuse_write_in) : length]
            self.write_nowait(header.nodeid, extent.offset, payload, extent.write_flags & FUSE_WRITE_CACHE)
            written.size, written.padding = extent.size, 0
            self.reply(header.unique, &written, sizeof(written), self.writes)
            if written.size > POLLED_BYTES:
                return True
        elif header.opcode == FUSE_FSYNC or header.opcode == FUSE_FLUSH:
            self.commit_nowait(header.nodeid, header.opcode == FUSE_FSYNC)
            self.reply(header.unique, NULL, 0, self.fsyncs if header.opcode == FUSE_FSYNC else None)
        else:
            return False
        self.expect_another()
        return True

    cdef reply(self, uint64_t unique, void *body, size_t length, Latency latency):
        cdef fuse_out_header header
        cdef iovec pieces[2]
        cdef int error = 0
        cdef bint queueing = latency is self.reads and self.backlog > BACKLOG and self.has_spare_core
        header.len, header.error, header.unique = sizeof(header) + length, 0, unique
        pieces[0].iov_base, pieces[0].iov_len = &header, sizeof(header)
        pieces[1].iov_base, pieces[1].iov_len = body, length
        if not (queueing and courier_post(&self.courier, &header, body)):
            with nogil:
                error = errno if writev(self.descriptor, pieces, 2) < 0 else 0
        # ENOENT means that the request was aborted before its answer came.
        if error and error != ENOENT:
            raise OSError(error, os.strerror(error))
        if latency is not None:
            latency.add(now_ns() - self.started_ns)
