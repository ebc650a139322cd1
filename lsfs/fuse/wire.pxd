from libc.errno cimport ENODEV, ENOENT, errno
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec
from posix.uio cimport iovec, writev
from posix.unistd cimport write

cdef extern from "<linux/fuse.h>":
    enum:
        FUSE_READ, FUSE_WRITE, FUSE_FSYNC, FUSE_FLUSH, FUSE_FORGET, FUSE_BATCH_FORGET, FUSE_INTERRUPT, FUSE_WRITE_CACHE
    struct fuse_in_header:
        uint32_t len, opcode
        uint64_t unique, nodeid
    struct fuse_out_header:
        uint32_t len
        int32_t error
        uint64_t unique
    # A READ has the same size, and begins with the same fields.
    struct fuse_write_in:
        uint64_t offset
        uint32_t size, write_flags
    struct fuse_write_out:
        uint32_t size, padding

cdef enum:
    # A client that waits for each answer sends its next request within this time. Sleeping would double its wait.
    POLL_NS = 60000

cdef struct Transfer:
    fuse_in_header header
    fuse_write_in extent


cdef inline int64_t now_ns() noexcept nogil:
    """The clock of `time.monotonic_ns`."""
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return <int64_t>now.tv_sec * 1000000000 + now.tv_nsec


cdef inline int send_reply(int descriptor, uint64_t unique, const void *body, size_t length) noexcept nogil:
    """Returns 0 or an errno. It is no error if the request was aborted, or the file system unmounted."""
    cdef fuse_out_header header
    cdef iovec pieces[2]
    header.len, header.error, header.unique = sizeof(header) + length, 0, unique
    pieces[0].iov_base, pieces[0].iov_len = &header, sizeof(header)
    pieces[1].iov_base, pieces[1].iov_len = <void *>body, length
    return errno if writev(descriptor, pieces, 2) < 0 and errno != ENOENT and errno != ENODEV else 0


cdef inline bint send_error(int descriptor, uint64_t unique, int code) noexcept nogil:
    cdef fuse_out_header header
    header.len, header.error, header.unique = sizeof(header), -code, unique
    return write(descriptor, &header, sizeof(header)) > 0
