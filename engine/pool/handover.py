"""Readies an open pool for the end of its process, after which a standby opens it at once."""

import contextlib
import errno
import os
import stat
from pathlib import Path

from engine.errors import EngineError, Refused
from engine.pool.parts import Pool


def _identity(status: os.stat_result) -> tuple[int, int]:
    return (status.st_rdev, 0) if stat.S_ISBLK(status.st_mode) else (status.st_dev, status.st_ino)


def _unreachable(pool: Pool, directory: Path) -> list[str]:
    """Blocking call. Returns the paths of the members that only their open descriptors still lead to."""
    reachable = set()
    with contextlib.suppress(OSError):
        for entry in directory.iterdir():
            with contextlib.suppress(OSError):
                reachable.add(_identity(entry.stat()))
    return [
        member.record.path
        for member in pool.members.written()
        if (device := member.device)
        and not (pool.bucket and pool.context.health.opened_read_only)
        and (device.is_deleted() or _identity(os.fstat(device.descriptor)) not in reachable)
    ]


async def prepare_handover(pool: Pool, directory: Path) -> None:
    """Refuses unless another process could open the pool, and then leaves that process little to replay."""
    await _require_reopenable(pool, directory)
    if not pool.context.health.opened_read_only:
        await pool.log.checkpoint()


async def _require_reopenable(pool: Pool, directory: Path) -> None:
    context = pool.context
    # A process cannot exit while one of its threads waits for a device.
    if pool.storage.reads.down() or context.watchdog.overdue() or context.write_watchdog.overdue():
        raise Refused(errno.EBUSY, "a member gives no answer; try again once it does")
    if pool.bucket and context.health.reason is None:
        # The new process has to claim the pool, and guests would wait for that.
        try:
            await pool.bucket.storage.link.ownership.verify()
        except EngineError as error:
            raise Refused(errno.EBUSY, f"a new process could not open the pool: {error}") from error
    elif pool.bucket and not context.health.opened_read_only:
        raise Refused(errno.EROFS, f"a new process could not take over, since {context.health.reason}")
    if paths := await context.runtime.offload(lambda: _unreachable(pool, directory)):
        advice = "put it back, or run 'lsfs device replace'"
        raise Refused(
            errno.EBUSY, f"a new process would not find {paths[0]}, which was deleted or moved; {advice}"
        )
