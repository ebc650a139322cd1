"""Makes the kernel send the dirty pages that its writeback cache holds, and that the daemon has not yet seen."""

import itertools
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import trio

from lsfs import mounts
from lsfs.fuse.writeback_helper import FAILED, UNREACHABLE

_HELPER = Path(__file__).with_name("writeback_helper.py")
# Whether sync_file_range waits until the daemon has the pages. Older kernels wait only until they have copied them.
_RANGE_SYNC_WAITS = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 17)
_RANGE_SYNC_SECONDS = 2.0


class RangeSync(NamedTuple):
    """The outcome of `Writeback.sync_under_lock`."""

    # Whether the daemon now has all that was written to the file.
    complete: bool
    # The file's size according to the kernel, or None if the helper could not get it.
    size: int | None


class _Helper:
    """The connection to one running `writeback_helper` process.

    Requests may overlap, since an fsync may be waiting for a lock that the caller of a later request holds.
    """

    def __init__(self, process: trio.Process) -> None:
        self.process = process
        self._numbers = itertools.count()
        self._sending = trio.Lock()
        self._answers: dict[int, int | None] = {}
        self._received = b""
        self._receiving: trio.Event | None = None

    async def ask(self, request: bytes) -> int:
        assert self.process.stdin
        number = next(self._numbers)
        self._answers[number] = None
        try:
            async with self._sending:
                with trio.CancelScope(shield=True):
                    await self.process.stdin.send_all(b"%d %s\n" % (number, request))
            while (answer := self._answers[number]) is None:
                await (self._receive() if self._receiving is None else self._receiving.wait())
            return answer
        finally:
            del self._answers[number]

    async def _receive(self) -> None:
        """Reads the answers that have arrived, on behalf of all waiting tasks, and wakes them."""
        assert self.process.stdout
        self._receiving = done = trio.Event()
        try:
            if not (data := await self.process.stdout.receive_some()):
                raise trio.BrokenResourceError
            *lines, self._received = (self._received + data).split(b"\n")
            for number, answer in (map(int, line.split()) for line in lines):
                if number in self._answers:
                    self._answers[number] = answer
        finally:
            self._receiving = None
            done.set()


class Writeback:
    """Syncs files and unmounts through a helper process, since the daemon must never wait on its own mount.

    The helper is started at the first request, and again if it has died.
    """

    def __init__(self, mount: mounts.Mount) -> None:
        self._mount = mount
        self._helper: _Helper | None = None
        self._starting = trio.Lock()

    async def sync(self, path: bytes, inode: int) -> bool:
        """Syncs a file, and returns whether the daemon now has all that was written to it before the call."""
        return await self._ask(b"sync", path, inode) is not None

    async def look_up(self, path: bytes, inode: int) -> bool:
        """Opens a file and closes it again. Returns whether the kernel now knows the path to lead to this inode."""
        return await self._ask(b"size", path, inode) is not None

    async def sync_under_lock(self, path: bytes, inode: int) -> RangeSync:
        """Tries to write back a file during a request that holds its inode lock, which fsync would wait for."""
        # Each try has a time limit, since a rename that waits for the lock would block the helper's path lookup.
        for how in (b"range", b"size") if _RANGE_SYNC_WAITS else (b"size",):
            with trio.move_on_after(_RANGE_SYNC_SECONDS):
                if (size := await self._ask(how, path, inode)) is not None:
                    return RangeSync(complete=how == b"range", size=size)
        return RangeSync(complete=False, size=None)

    async def sync_guest(self, guest: mounts.Mount) -> int:
        """Syncs a file system that lies in a LUN. Returns 0, UNREACHABLE or FAILED."""
        return await self._request(b"guest", guest.path)

    async def flush_device(self, node: Path, device: int) -> int:
        """Flushes a block device that lies in a LUN. Returns 0, UNREACHABLE or FAILED."""
        return await self._request(b"device", node, device)

    async def unmount(self, point: Path) -> bool:
        """Unmounts lazily, which may wait for dirty pages. Returns whether that worked, which needs root."""
        return await self._request(b"unmount", point) == 0

    async def _ask(self, how: bytes, path: bytes, inode: int) -> int | None:
        """Has the helper act on a file through any mount that reaches it. Returns its size, or None on failure."""
        inside = Path("/", os.fsdecode(path))
        # The mount may have been moved, or live on only as a bind mount or in another namespace. The search
        # also tries the same mount again, in case the helper had been killed.
        for mount in itertools.chain([self._mount], mounts.mounts_anywhere_like(self._mount)):
            if inside.is_relative_to(mount.root):
                size = await self._request(
                    how, mount.path / inside.relative_to(mount.root), mount.device, inode
                )
                # A failed sync is not tried again, since the kernel reports an error only once.
                if size != UNREACHABLE:
                    self._mount = mount
                    return None if size == FAILED else size
        return None

    async def _request(self, how: bytes, path: Path, device: int = 0, inode: int = 0) -> int:
        helper = None
        try:
            helper = await self._started()
            return await helper.ask(b"%s %d %d %s" % (how, device, inode, bytes(path).hex().encode()))
        except (OSError, trio.BrokenResourceError, trio.ClosedResourceError):
            if helper is self._helper:
                await self.close()
            return UNREACHABLE

    async def _started(self) -> _Helper:
        async with self._starting:
            if self._helper is None:
                command = [sys.executable, "-I", "-S", str(_HELPER)]
                with trio.CancelScope(shield=True):
                    self._helper = _Helper(
                        await trio.lowlevel.open_process(
                            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE
                        )
                    )
            assert self._helper
            return self._helper

    async def close(self) -> None:
        """Kills the helper process, if one is running."""
        if self._helper:
            process, self._helper = self._helper.process, None
            process.kill()
            with trio.move_on_after(1, shield=True):
                await process.wait()
                for stream in filter(None, (process.stdin, process.stdout)):
                    await stream.aclose()
