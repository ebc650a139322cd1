"""Sets up the daemon's log, which goes to lsfs.log in the pool's directory, and in the foreground to stderr too."""

import contextlib
import logging
import logging.handlers
import os
from io import TextIOWrapper
from pathlib import Path

from lsfs.text import printable

LOG_NAME = "lsfs.log"
_LOG_BYTES = 256 << 10
_POOL_LAYOUT = "%(asctime)s %(levelname)s %(message)s"


class _Formatter(logging.Formatter):
    """Escapes each message, so that a file's name cannot forge a line of the log or act on a terminal."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _PoolLog(logging.handlers.RotatingFileHandler):
    """A log file that belongs to the pool's owner. One that rotates has its space allocated in advance."""

    def __init__(self, path: Path, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        super().__init__(path, maxBytes=most_bytes, backupCount=1)

    def _open(self) -> TextIOWrapper:
        descriptor = os.open(self.baseFilename, os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW, 0o600)
        with contextlib.suppress(OSError):
            # A log that root began would otherwise be closed to the pool's owner.
            directory, status = os.stat(os.path.dirname(self.baseFilename)), os.fstat(descriptor)
            if status.st_size == 0 and status.st_nlink == 1:
                os.fchown(descriptor, directory.st_uid, directory.st_gid)
        if self._most_bytes:
            # Every command imports this module, and those that only ask a daemon must not load the engine.
            from engine.storage.host import KEEP_SIZE, fallocate

            # Allocated ahead, so that the log can still say that the host is full.
            with contextlib.suppress(OSError):
                fallocate(descriptor, KEEP_SIZE, 0, self._most_bytes)
        return open(descriptor, "a", encoding="utf-8", errors="backslashreplace")


def _attach(handler: logging.Handler, layout: str) -> None:
    handler.setFormatter(_Formatter(layout, "%Y-%m-%dT%H:%M:%S%z"))
    logging.getLogger("lsfs").addHandler(handler)
    logging.getLogger("lsfs").setLevel(logging.INFO)
    logging.raiseExceptions = False


def log_to_stderr() -> None:
    handler = logging.StreamHandler()
    # The error that ends the daemon is printed by the command line.
    handler.addFilter(lambda record: not hasattr(record, "reported"))
    _attach(handler, "lsfs: %(message)s")


def log_to_pool(pool: Path) -> None:
    """Starts logging to the pool's directory. If the log cannot be opened there, the daemon goes on without it."""
    with contextlib.suppress(OSError):
        _attach(_PoolLog(pool / LOG_NAME, _LOG_BYTES), _POOL_LAYOUT)


def log_once_to_pool(pool: Path, level: int, message: str) -> None:
    """Logs one line for the supervisor. It keeps no file open, since the serving process rotates the log."""
    logger = logging.getLogger("lsfs")
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            handler = stack.enter_context(contextlib.closing(_PoolLog(pool / LOG_NAME, 0)))
            _attach(handler, _POOL_LAYOUT)
            stack.callback(logger.removeHandler, handler)
        logger.log(level, "%s", message, extra={"reported": True} if level == logging.CRITICAL else None)
