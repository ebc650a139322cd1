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


def cpu_seconds(pid: int) -> float:
    # User and system time, each process's own and that of the children it has reaped.
    ticks = sum(int(field) for text in _family(pid, "stat") for field in _stat_fields(text)[11:15])
    return ticks / os.sysconf("SC_CLK_TCK")


def pss_bytes(pid: int) -> int:
    rollups = "".join(_family(pid, "smaps_rollup"))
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
        is_done = False
        while not is_done:
            is_done = self._done.wait(_SAMPLE_SECONDS)
            self.peak_bytes = max(self.peak_bytes, pss_bytes(self._current_pid()))


def _stat_fields(text: str) -> list[str]:
    # The command's name comes before these, in brackets, and may hold spaces.
    return text.rpartition(")")[2].split()


def _family(pid: int, name: str) -> Iterator[str]:
    """Yields /proc/PID/NAME for a process and each descendant, any of which may exit meanwhile."""
    children: dict[int, list[int]] = {}
    for entry in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            parent = int(_stat_fields(Path("/proc", entry, "stat").read_text(errors="replace"))[1])
            children.setdefault(parent, []).append(int(entry))
    pending = [pid]
    while pending:
        member = pending.pop()
        pending += children.get(member, [])
        with suppress(OSError):
            yield Path(f"/proc/{member}/{name}").read_text(errors="replace")
