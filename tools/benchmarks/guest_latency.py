"""The slowest waits of a guest, to compare a pool that is idle with one that has background work."""

import os
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

from tools.benchmarks import fio, host
from tools.benchmarks.figures import Figure, Target
from tools.benchmarks.lsfs_store import Lsfs
from tools.benchmarks.units import MIB

# One stall of the host's disk decides the p99 of a short run.
RUN_COUNT = 3


class GuestLatency:
    """A guest that reads `luns` and one that syncs each write take turns. They are measured alone at once."""

    def __init__(self, store: Lsfs, luns: list[Path], seconds: int, *read_options: str) -> None:
        self.own_lun = store.create_lun("guest", 64 * MIB)
        self._guests: dict[str, Callable[[], fio.Outcome]] = {
            "4 KiB reads": lambda: fio.random_reads(luns, 1, seconds, True, *read_options),
            "4 KiB write + fdatasync": lambda: fio.random_writes(
                self.own_lun, 1, seconds, True, "--fdatasync=1", "--zero_buffers"
            ),
        }
        host.preload(store.backing_files())
        # The host would otherwise write out the imports during some of the guest's syncs.
        os.sync()
        self._guests["4 KiB reads"]()
        self._alone = [self.run() for _ in range(RUN_COUNT)]

    def run(self) -> dict[str, float]:
        return {name: guest().p99_milliseconds for name, guest in self._guests.items()}

    def compare(
        self, runs: list[dict[str, float]], occasion: str, target: Target | None = None
    ) -> Iterator[Figure]:
        for name in self._guests:
            beside, alone = (statistics.median(run[name] for run in each) for each in (runs, self._alone))
            yield Figure(f"p99 of {name} {occasion}, to idle", "x", beside / alone, target)
