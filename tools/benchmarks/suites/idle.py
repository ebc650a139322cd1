"""What a mount costs while nothing uses it, and what asking for its status costs."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tools.benchmarks import fio
from tools.benchmarks.figures import Figure, Target
from tools.benchmarks.lsfs_store import Lsfs
from tools.benchmarks.options import Options
from tools.benchmarks.processes import run, timed
from tools.benchmarks.store import SERVER_LIFETIME_SECONDS
from tools.benchmarks.units import BLOCK_BYTES, GIB, MIB
from tools.benchmarks.usage import cpu_seconds, pss_bytes

SETTLE_SECONDS = 40
_POLL_SECONDS = 2

# Runs as `python -m lsfs` does, then prints the number of heavy modules as its last line.
_COUNT_HEAVY_IMPORTS = """
import atexit, runpy, sys
atexit.register(lambda: print("\\n", sum(name.split(".")[0] in ("numpy", "engine") for name in sys.modules)))
runpy.run_module("lsfs", run_name="__main__", alter_sys=True)
"""


def give_background_work(store: Lsfs, lun_bytes: int) -> None:
    """Writes to a pool, since one that was never written has no background work that could fail to stop."""
    lun = store.create_lun("lun", lun_bytes)
    fio.fill(lun, fio.HALF_COMPRESSIBLE)
    fio.random_writes(lun, 1, 1, True, fio.HALF_COMPRESSIBLE)


def _after_background_pass(store: Lsfs) -> dict[str, Any]:
    """Returns the status once the optimizer has not been seen at work for as long as a pool needs to settle."""
    last_seen = time.monotonic()
    while (status := store.status())["optimizing"] or time.monotonic() < last_seen + SETTLE_SECONDS:
        last_seen = time.monotonic() if status["optimizing"] else last_seen
        time.sleep(_POLL_SECONDS)
    return status


def measure(options: Options, scratch: Path) -> Iterator[Figure]:
    seconds = options.seconds or 30
    with Lsfs(scratch, lifetime_seconds=seconds + SERVER_LIFETIME_SECONDS) as store:
        give_background_work(store, options.size_bytes or GIB)
        status = _after_background_pass(store)
        optimized_bytes = status["counters"]["blocks_optimized"] * BLOCK_BYTES
        yield Figure(
            "Rewritten by the optimizer in the background", "MiB", optimized_bytes / MIB, Target(">=", 1)
        )

        with store.counting() as growth:
            before_seconds = cpu_seconds(store.pid)
            time.sleep(seconds)
            busy_seconds = cpu_seconds(store.pid) - before_seconds
        yield Figure("Idle CPU", "% of a core", 100 * busy_seconds / seconds, Target("<", 1))
        yield Figure("Idle device writes", "bytes", growth["device_bytes_written"], Target("<=", 0))
        yield Figure("Idle memory, PSS", "MiB", pss_bytes(store.pid) / MIB)

        yield Figure("lsfs status --json", "ms", 1000 * timed(store.status))
        output = run(sys.executable, "-c", _COUNT_HEAVY_IMPORTS, "status", store.mountpoint, "--json")
        yield Figure(
            "Modules of numpy and the engine that it imports", "", int(output.split()[-1]), Target("<=", 0)
        )
