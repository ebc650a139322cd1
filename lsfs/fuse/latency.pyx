"""How long requests took inside the daemon, in buckets that double."""


cdef class Latency:
    """Bucket n counts the requests that took under 2^n microseconds, and no earlier bucket's share."""

    cpdef void add(self, int64_t nanoseconds) noexcept:
        cdef int bucket = 0
        while bucket < BUCKETS - 1 and nanoseconds >= <int64_t>1000 << bucket:
            bucket += 1
        self.counts[bucket] += 1
        self.total_ns += nanoseconds

    def summary(self):
        return {"buckets": self.counts, "total_seconds": self.total_ns / 1e9}
