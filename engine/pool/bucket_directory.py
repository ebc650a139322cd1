"""The directory of a pool in a bucket. `engine.bucket.home.Home` describes the methods."""

import contextlib
import errno
import fcntl
import itertools
import os
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from engine.errors import Refused
from engine.pool.attachment import ATTACHMENT_NAME, Attachment, sync_directory, write_attachment
from engine.pool.directory import create_file, refusal
from engine.storage.device import Device, FileDevice
from engine.storage.label import MAGIC


class BucketDirectory:
    """Keeps the logs, the outbox and the cache as files in one directory."""

    def __init__(self, directory: Path, attachment: Attachment) -> None:
        self._directory, self._attachment = directory, attachment
        self._logs, self._new_logs, self._outbox, self._cache, self._view = (
            directory / name for name in ("logs", "logs.new", "outbox", "cache", "view")
        )

    @contextlib.contextmanager
    def _refusing(self, path: Path) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise refusal(path, error) from error

    def _sparse(self, path: Path, size_bytes: int) -> FileDevice:
        if not path.exists():
            create_file(path, self._directory)
        with contextlib.ExitStack() as undo:
            device = undo.enter_context(contextlib.closing(FileDevice(str(path))))
            device.grow(size_bytes)
            undo.pop_all()
        return device

    def require_unused(self) -> None:
        """Refuses a directory that has no attachment yet, if files in it could be taken for the pool's."""
        with self._refusing(self._directory):
            if not set(os.listdir(self._directory)) - {
                "lost+found",
                f"{ATTACHMENT_NAME}.new",
                self._new_logs.name,
            }:
                return
            with contextlib.suppress(OSError), self._logs.open("rb") as logs:
                if logs.read(len(MAGIC)) == MAGIC:
                    return
        raise Refused(errno.EEXIST, f"{self._directory} is not empty; choose a new directory for the pool")

    def open_logs(self, read_only: bool) -> Device | None:
        with self._refusing(self._logs):
            if not self._logs.exists():
                return None
            device = FileDevice(str(self._logs), read_only)
            if not read_only:
                device.fill_reserve()
            return device

    def new_logs(self, size_bytes: int) -> Device:
        with self._refusing(self._new_logs):
            self._new_logs.unlink(missing_ok=True)
            return self._sparse(self._new_logs, size_bytes)

    def install_new_logs(self) -> None:
        with self._refusing(self._logs):
            self._new_logs.replace(self._logs)
            sync_directory(self._directory)

    def set_logs_aside(self) -> str:
        """Moves the logs and the outbox into a directory that can be mounted read-only, and returns its path."""
        stem = time.strftime("set-aside-%Y%m%dT%H%M%SZ", time.gmtime())
        names = (f"{stem}-{number}" if number else stem for number in itertools.count())
        # One without logs was begun before a crash, and may have the outbox already.
        begun = (
            path
            for path in sorted(self._directory.glob("set-aside-*/"))
            if not (path / self._logs.name).exists()
        )
        new = (path for name in names if not os.path.lexists(path := self._directory / name))
        place = next(itertools.chain(begun, new))
        with self._refusing(place):
            place.mkdir(0o700, exist_ok=True)
            write_attachment(place, replace(self._attachment, read_only=True, is_set_aside=True))
            self._cache.unlink(missing_ok=True)
            # The logs go last, so that after a crash on the way they are set aside again, and not replaced.
            with contextlib.suppress(FileNotFoundError):
                self._outbox.rename(place / self._outbox.name)
            self._logs.rename(place / self._logs.name)
            sync_directory(place)
            sync_directory(self._directory)
        return str(place)

    def open_outbox(self, size_bytes: int, read_only: bool) -> Device:
        with self._refusing(self._outbox):
            if read_only:
                return FileDevice(str(self._outbox), True) if self._outbox.exists() else self.scratch(0)
            device = self._sparse(self._outbox, size_bytes)
            device.flush()
            sync_directory(self._directory)
            return device

    def open_cache(self, size_bytes: int) -> Device:
        with contextlib.suppress(OSError):
            if self._cache.exists():
                # A device waits for its lock, which another reader may hold for long.
                with self._cache.open("r+b") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    if os.fstat(file.fileno()).st_size != size_bytes:
                        file.truncate(0)
            return self._sparse(self._cache, size_bytes)
        return self.scratch(size_bytes)

    def scratch(self, size_bytes: int) -> Device:
        folder = self._directory if os.access(self._directory, os.W_OK) else None
        with (
            self._refusing(self._directory),
            tempfile.NamedTemporaryFile(dir=folder, prefix="scratch") as file,
        ):
            file.truncate(size_bytes)
            return _Scratch(file.name)

    def save_view(self, view: bytes | None) -> None:
        """Stores or removes the view, without a flush, since it is read again only while the mount lasts."""
        with self._refusing(self._view):
            if view is None:
                self._view.unlink(missing_ok=True)
            else:
                with open(self._view, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                    file.write(view)

    def load_view(self) -> bytes | None:
        with self._refusing(self._view):
            return self._view.read_bytes() if self._view.exists() else None


class _Scratch(FileDevice):
    """A file that is meant to have no name, and of which nothing needs to last."""

    def is_deleted(self) -> bool:
        return False

    def flush(self) -> None:
        pass
