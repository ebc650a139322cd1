"""How long requests took inside the daemon, in buckets that double."""

from typing import Any

BUCKETS = 26


class Latency:
    """Bucket n counts the requests that took under 2^n microseconds, and no earlier bucket's share."""

    __slots__ = ("counts", "total_ns")

    def __init__(self) -> None:
        self.counts = [0] * 64
        self.total_ns = 0

    def add(self, nanoseconds: int) -> None:
        self.counts[(nanoseconds // 1000).bit_length()] += 1
        self.total_ns += nanoseconds

    def summary(self) -> dict[str, Any]:
        counts = [*self.counts[: BUCKETS - 1], sum(self.counts[BUCKETS - 1 :])]
        return {"buckets": counts, "total_seconds": self.total_ns / 1e9}
