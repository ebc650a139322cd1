"""The memory and CPU time of a process together with its descendants."""

import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Self

from tools.benchmarks.units import KIB

_SAMPLE_SECONDS = 0.1
# Finding the descendants reads a file for every process on the machine, so it is not done for each sample.
_SAMPLES_PER_SEARCH = 20


def cpu_seconds(pid: int) -> float:
    # User and system time, each process's own and that of the children it has reaped.
    ticks = sum(int(field) for text in _files(_family(pid), "stat") for field in _stat_fields(text)[11:15])
    return ticks / os.sysconf("SC_CLK_TCK")


def pss_bytes(pid: int) -> int:
    return _pss_bytes(_family(pid))


def _pss_bytes(pids: list[int]) -> int:
    rollups = "".join(_files(pids, "smaps_rollup"))
    return sum(map(int, re.findall(r"^Pss:\s+(\d+)", rollups, re.MULTILINE))) * KIB


class MemoryWatch:
    """Samples PSS while entered. It asks for the pid each time, so as to follow a daemon across remounts."""

    def __init__(self, current_pid: Callable[[], int]) -> None:
        self.peak_bytes = 0
        self._current_pid = current_pid
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._sample, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._done.set()
        self._thread.join()

    def _sample(self) -> None:
        is_done, count = False, 0
        family: list[int] = []
        while not is_done:
            is_done = self._done.wait(_SAMPLE_SECONDS)
            if family[:1] != [pid := self._current_pid()] or count % _SAMPLES_PER_SEARCH == 0:
                family = _family(pid)
            self.peak_bytes, count = max(self.peak_bytes, _pss_bytes(family)), count + 1


def _stat_fields(text: str) -> list[str]:
    # The command's name comes before these, in brackets, and may hold spaces.
    return text.rpartition(")")[2].split()


def _family(pid: int) -> list[int]:
    """Returns a process, and then its descendants."""
    children: dict[int, list[int]] = {}
    for entry in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            parent = int(_stat_fields(Path("/proc", entry, "stat").read_text(errors="replace"))[1])
            children.setdefault(parent, []).append(int(entry))
    family = [pid]
    for member in family:
        family += children.get(member, [])
    return family


def _files(pids: list[int], name: str) -> Iterator[str]:
    """Yields /proc/PID/NAME for each process that has not exited meanwhile."""
    for pid in pids:
        with suppress(OSError):
            yield Path(f"/proc/{pid}/{name}").read_text(errors="replace")
