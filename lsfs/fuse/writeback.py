"""With the writeback cache, the kernel holds dirty pages that the daemon has not seen. This fetches them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import trio

_HELPER = Path(__file__).with_name("writeback_helper.py")
# Older kernels count a page as written back once it is copied, before the daemon has it.
_RANGE_SYNC_WAITS = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 17)
_RANGE_SYNC_SECONDS = 2.0


class Writeback:
    def __init__(self, mount_point: Path) -> None:
        self._mount_point = os.fsencode(mount_point)
        self._helper: trio.Process | None = None
        self._lock = trio.Lock()
        self._unanswered = 0
        self._received = b""

    async def sync(self, path: bytes, inode: int) -> bool:
        """Whether the daemon now has all that was written to the file before the call."""
        return (await self._ask(b"sync", path))[0] == inode

    async def sync_under_lock(self, path: bytes, inode: int) -> tuple[bool, int | None]:
        """The same while the kernel holds the file's lock, which fsync would wait for; and the kernel's size."""
        # A rename that waits for that lock would hold up the helper's lookup of the path.
        with trio.move_on_after(_RANGE_SYNC_SECONDS):
            found, size = await self._ask(b"range", path)
            if found == inode:
                return _RANGE_SYNC_WAITS, size
        return False, None

    async def _ask(self, how: bytes, path: bytes) -> tuple[int, int]:
        async with self._lock:
            try:
                return await self._exchange(
                    b"%s %s\n" % (how, os.path.join(self._mount_point, path).hex().encode())
                )
            except (OSError, trio.BrokenResourceError):
                await self.close()
                return 0, 0

    async def _exchange(self, request: bytes) -> tuple[int, int]:
        if self._helper is None:
            command = [sys.executable, "-I", "-S", str(_HELPER)]
            self._helper = await trio.lowlevel.open_process(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE
            )
            self._unanswered, self._received = 0, b""
        assert self._helper.stdin and self._helper.stdout
        with trio.CancelScope(shield=True):
            await self._helper.stdin.send_all(request)
        self._unanswered += 1
        # Answers to requests that were given up on come first.
        while self._received.count(b"\n") < self._unanswered:
            if not (data := await self._helper.stdout.receive_some()):
                raise trio.BrokenResourceError
            self._received += data
        inode, size = map(int, self._received.split()[-2:])
        self._unanswered, self._received = 0, b""
        return inode, size

    async def close(self) -> None:
        if helper := self._helper:
            self._helper = None
            helper.kill()
            with trio.move_on_after(1) as scope:
                scope.shield = True
                await helper.wait()
                for stream in filter(None, (helper.stdin, helper.stdout)):
                    await stream.aclose()
