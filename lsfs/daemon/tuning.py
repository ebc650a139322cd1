"""Tunes the process and the kernel for a daemon whose files are used as block devices."""

import contextlib
import ctypes
import gc
import os
from pathlib import Path

from lsfs import mounts

_PR_SET_IO_FLUSHER = 57
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_READ_AHEAD_KIB = 2048


def become_io_flusher() -> list[str]:
    """Keeps memory reclaim from making the daemon wait for pages that only the daemon can write.

    Threads inherit the setting, so it must come before the first is started. Returns a warning if it is refused.
    """
    if ctypes.CDLL(None).prctl(_PR_SET_IO_FLUSHER, *map(ctypes.c_ulong, (1, 0, 0, 0))) == 0:
        return []
    return [
        "PR_SET_IO_FLUSHER was refused, so a loop-mounted LUN can deadlock the daemon when memory runs short; "
        "give the daemon CAP_SYS_RESOURCE, or keep it out of the memory cgroup of those who write to such a LUN"
    ]


def tune_allocation() -> None:
    """Makes malloc reuse large buffers, and exempts the objects made so far from Python's garbage collection."""
    libc = ctypes.CDLL(None)
    if hasattr(libc, "mallopt"):
        # Buffers of a request's size are reused from the heap, instead of being mapped and faulted in each time.
        for setting, value in (
            (_M_MMAP_THRESHOLD, 4 << 20),
            (_M_TRIM_THRESHOLD, 16 << 20),
            (_M_ARENA_MAX, 1),
        ):
            libc.mallopt(setting, value)
    gc.freeze()


def tune_page_cache(mount: mounts.Mount, most_dirty_bytes: int) -> None:
    """Sets how far the kernel reads ahead, and how many dirty pages it keeps for the mount.

    The default read-ahead of 128 KiB is too little to decompress in parallel. Only root may change either, and the
    second only from Linux 6.2 on. What cannot be set stays as it is.
    """
    settings = Path(f"/sys/class/bdi/{os.major(mount.device)}:{os.minor(mount.device)}")
    with contextlib.suppress(OSError):
        (settings / "read_ahead_kb").write_text(str(_READ_AHEAD_KIB))
        if int((settings / "max_bytes").read_text()) > most_dirty_bytes:
            (settings / "max_bytes").write_text(str(most_dirty_bytes))
