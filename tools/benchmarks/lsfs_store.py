"""A pool of lsfs, driven through its command line."""

import json
import secrets
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lsfs.control.session import session
from tools.benchmarks.mounts import fuse_mount
from tools.benchmarks.processes import Argument, Server, run
from tools.benchmarks.store import SERVER_LIFETIME_SECONDS, Store

LSFS = (sys.executable, "-m", "lsfs")


class Lsfs(Store):
    """With no options, a pool as `lsfs init` and `lsfs mount` make it by default."""

    name = "lsfs"

    def __init__(
        self,
        scratch: Path,
        *,
        size_bytes: int | None = None,
        member_count: int = 0,
        device: Path | None = None,
        parity: int = 0,
        memory_bytes: int | None = None,
        standby: bool = False,
        optimizes: bool = True,
        has_fast_tier: bool = False,
        daemon_command: Sequence[str] = LSFS,
        lifetime_seconds: float = SERVER_LIFETIME_SECONDS,
    ) -> None:
        super().__init__(scratch)
        self._size_bytes = size_bytes
        self._member_count = member_count
        self._device = device
        self._parity = parity
        self._memory_bytes = memory_bytes
        self._standby, self._optimizes, self._has_fast_tier = standby, optimizes, has_fast_tier
        self._daemon_command = daemon_command
        self._lifetime_seconds = lifetime_seconds

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            # A client sees only ENOTCONN when the daemon dies; its log has the cause.
            if isinstance(error, Exception):
                self._server.raise_if_exited()
        finally:
            super().__exit__(kind, error, traceback)

    @property
    def pool(self) -> Path:
        return self.directory / "pool"

    @property
    def pid(self) -> int:
        return self._server.pid

    def member(self, index: int) -> Path:
        return self.directory / f"member-{index}"

    def _format(self) -> None:
        options: list[Argument] = ["--size", self._size_bytes] if self._size_bytes else []
        for index in range(self._member_count):
            options += ["--device", self.member(index)]
        if self._device:
            options += ["--device", self._device]
        if self._has_fast_tier:
            options += ["--fast-device", self.directory / "fast"]
        if self._parity:
            options += ["--parity", self._parity]
        run(*LSFS, "init", self.pool, *options, *self._init_options())

    def _init_options(self) -> list[Argument]:
        return []

    def _mount_options(self) -> list[Argument]:
        return []

    def mount(self) -> None:
        # In the foreground the daemon is a child, which can be ended whatever state it is in.
        command: list[Argument] = [*self._daemon_command, "mount", "--foreground", self.pool, self.mountpoint]
        command += self._mount_options()
        if self._memory_bytes:
            command += ["--memory", self._memory_bytes]
        if self._standby:
            command += ["-o", "standby"]
        if not self._optimizes:
            command += ["-o", "nooptimize"]
        self._server = Server(command, self.directory / "daemon.log", self._lifetime_seconds)
        self._mounts.enter_context(fuse_mount(self._server, self.mountpoint))

    def unmount(self) -> None:
        run(*LSFS, "umount", self.mountpoint)
        super().unmount()

    def crash(self) -> None:
        self._server.kill()
        super().unmount()

    def backing_files(self) -> list[Path]:
        return sorted(path for path in self.pool.iterdir() if path.is_file() or path.is_block_device())

    def used_bytes(self) -> int:
        self.gc()
        return super().used_bytes()

    def gc(self) -> None:
        run(*LSFS, "gc", self.mountpoint, timeout_seconds=self._lifetime_seconds)

    def grow(self, size_bytes: int) -> None:
        run(*LSFS, "device", "grow", self.mountpoint, "--size", size_bytes)

    def optimize(self) -> None:
        run(*LSFS, "optimize", self.mountpoint, timeout_seconds=self._lifetime_seconds)

    def restart(self) -> None:
        run(*LSFS, "restart", self.mountpoint)

    def snapshot(self, lun: Path, name: str) -> Path:
        """Asks the daemon directly: starting the command a thousand times would take minutes."""
        with session(self.pool, writes=True) as client:
            client.call("snapshot", paths=[str(lun.relative_to(self.mountpoint))], name=name)
        return lun.with_name(f"{lun.name}@{name}")

    def status(self) -> dict[str, Any]:
        status: dict[str, Any] = json.loads(run(*LSFS, "status", self.mountpoint, "--json"))
        return status

    @contextmanager
    def counting(self) -> Iterator[dict[str, int]]:
        """Yields a dictionary that holds, after the block, how much each counter grew in it."""
        growth: dict[str, int] = {}
        before = self.status()["counters"]
        yield growth
        growth.update({name: value - before[name] for name, value in self.status()["counters"].items()})


class EncryptedLsfs(Lsfs):
    """A pool made with `--encrypt`, whose key is in a file beside it."""

    name = "encrypted"

    @property
    def _key_file(self) -> Path:
        return self.directory / "key"

    def _format(self) -> None:
        self._key_file.touch(0o600)
        self._key_file.write_text(secrets.token_hex(32))
        super()._format()

    def _init_options(self) -> list[Argument]:
        return ["--encrypt", "--key-file", self._key_file]

    def _mount_options(self) -> list[Argument]:
        return ["--key-file", self._key_file]
