"""Random overwrites in a pool 80% full, where the collector must keep pace with the writer."""

import statistics
from collections.abc import Iterator
from pathlib import Path

from tools.benchmarks import fio
from tools.benchmarks.figures import Figure, Target
from tools.benchmarks.lsfs_store import Lsfs
from tools.benchmarks.options import Options
from tools.benchmarks.store import SERVER_LIFETIME_SECONDS
from tools.benchmarks.units import GIB, MIB

_FULLNESS = 0.8


def measure(options: Options, scratch: Path) -> Iterator[Figure]:
    seconds = options.seconds or 300
    pool_bytes = options.size_bytes or 4 * GIB
    with Lsfs(scratch, size_bytes=pool_bytes, lifetime_seconds=seconds + SERVER_LIFETIME_SECONDS) as store:
        status = store.status()
        lun_bytes = int(status["free_bytes"] - (1 - _FULLNESS) * status["capacity_bytes"]) // MIB * MIB
        lun = store.create_lun("lun", lun_bytes)
        # All data is incompressible, so that overwriting leaves the pool as full as it was.
        fio.fill(lun)
        store.gc()
        status = store.status()
        yield Figure(
            "Pool in use at the start", "%", 100 * (1 - status["free_bytes"] / status["capacity_bytes"])
        )

        log = store.directory / "rate"
        with store.counting() as growth:
            outcome = fio.random_writes(lun, 16, seconds, True, *fio.rate_log_options(log))
        rates = fio.requests_each_second(log, seconds)

    median = statistics.median(rates)
    yield Figure("4 KiB writes at depth 16, median second", "IOPS", median)
    yield Figure("Slowest second", "IOPS", min(rates))
    yield Figure(
        "Slowest second to the median", "x", min(rates) / median if median else 0, Target(">=", 1 / 3)
    )
    yield Figure("Write amplification", "x", growth["device_bytes_written"] / growth["client_bytes_written"])
    yield Figure("Latency, p99.9", "ms", outcome.p999_milliseconds)
    yield Figure("Written, to the size of the pool", "x", growth["client_bytes_written"] / pool_bytes)
