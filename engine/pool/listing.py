"""Lists the LUNs and snapshots of an open pool, for `lsfs list`."""

import os
from collections.abc import AsyncIterator
from functools import partial
from typing import Literal, NotRequired, TypedDict

import trio

from engine.arrays import BLOCK_BYTES
from engine.pool.parts import Pool
from engine.volumes.inode import Inode

_INODES_PER_STEP = 256


class FileEntry(TypedDict):
    """One LUN or snapshot, as `lsfs list --json` prints it."""

    path: str
    kind: Literal["lun", "snapshot"]
    size_bytes: int
    mapped_bytes: int
    exclusive_bytes: NotRequired[int]


def _named(pool: Pool, number: int) -> tuple[Inode, bytes | None]:
    """Returns an inode and its path. The path is None unless it is a LUN or snapshot that has not been deleted."""
    inode = pool.catalog.get(number)
    return inode, pool.catalog.path(inode) if inode.is_file else None


async def listing(pool: Pool, exclusive: bool) -> AsyncIterator[FileEntry]:
    """Yields each LUN and snapshot that has a name. With `exclusive` it also counts the bytes that only it uses."""
    for number in pool.catalog.numbers():
        if number % _INODES_PER_STEP == 0:
            await trio.lowlevel.checkpoint()
        inode, path = await pool.namespace.look(partial(_named, pool, number))
        if path:
            entry: FileEntry = {
                "path": os.fsdecode(path),
                "kind": "snapshot" if inode.is_snapshot else "lun",
                "size_bytes": inode.size,
                "mapped_bytes": inode.map.mapped_blocks * BLOCK_BYTES,
            }
            if exclusive:
                entry["exclusive_bytes"] = await pool.inspector.exclusive_bytes(inode)
            yield entry
