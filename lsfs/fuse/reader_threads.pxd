from libc.stdint cimport int64_t

from engine.encoding.locks cimport pthread_cond_t, pthread_mutex_t
from engine.reading.read cimport Read, ReadPath
from lsfs.fuse.inbox cimport Inbox
from lsfs.fuse.kept_requests cimport KeptRequests
from lsfs.fuse.latency cimport Latency
from lsfs.fuse.wire cimport Transfer

cdef enum:
    # Each may come to use 1.3 MiB.
    MOST_THREADS = 32
    MOST_JOBS = 128
    # A buffer of so many blocks takes any request, and any reply to a read.
    BUFFER_BLOCKS = 258

cdef struct Job:
    Transfer request
    int64_t started_ns

# A thread's wait for a disk.
cdef struct Wait:
    Job job
    bint is_under_way, is_abandoned


cdef class ReaderThreads:
    cdef int descriptor
    cdef ReadPath path
    cdef Inbox inbox
    cdef KeptRequests kept
    cdef Latency latency
    cdef object start_thread, on_activity
    cdef int most_listeners
    cdef bint may_poll
    # Whether threads should take requests from the device. It changes under the mutex, as does all that follows.
    cdef int64_t is_invited
    cdef pthread_mutex_t mutex
    cdef pthread_cond_t wakeup
    cdef Job jobs[MOST_JOBS]
    cdef Wait waits[MOST_THREADS]
    cdef unsigned posted, taken, taken_seats
    cdef int thread_count, idle_count, listener_count, abandoned_count
    cdef bint is_stopped, is_supervised

    cdef bint post(self, const Transfer *request, int64_t started_ns) except -1
    cdef invite(self, bint is_invited)
    cdef add_threads(self)
    cdef void work(self, Read read, Wait *wait) noexcept nogil
    cdef void listen(self, Read read, Wait *wait, int seat) noexcept nogil
    cdef void leave_seat(self, int seat) noexcept nogil
    cdef void pass_on(self, Transfer *request, Py_ssize_t length, int64_t started_ns) noexcept nogil
    cdef bint serve(self, Read read, Job *job, Wait *wait, int seat) noexcept nogil
    cdef bint begin_wait(self, Job *job, Wait *wait, int seat) noexcept nogil
    cdef bint end_wait(self, Wait *wait) noexcept nogil
    cdef void to_inbox(self, const Transfer *request, Py_ssize_t length, int64_t started_ns,
                        bint is_for_engine) noexcept nogil
