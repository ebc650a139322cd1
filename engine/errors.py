"""Faults that the engine reports to its callers. Any other exception is a bug."""

import errno


class EngineError(Exception):
    """A request failed. `errno` is what a file system call should return for it."""

    errno = errno.EIO


class Refused(EngineError):
    """The request was wrong, and nothing changed."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.errno = code


class Corruption(EngineError):
    """Stored bytes are not what was written, and no copy or parity could restore them."""


class NoSpace(EngineError):
    """The pool, or the file system under it, is full."""

    errno = errno.ENOSPC


class Stopped(EngineError):
    """A failure has turned the pool read-only."""


class ReadOnly(Stopped):
    """The pool was opened read-only."""

    errno = errno.EROFS
