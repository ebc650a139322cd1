"""Faults that the engine reports to its callers. Any other exception is a bug."""

import errno

# Sectors that fail for this long, on a device that answers otherwise, are no longer waited for as a passing error.
LASTING_SECONDS = 3.0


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

    # With these, code that catches both kinds of failed read can ask either what `Unavailable` is asked.
    is_lasting, device_down = True, False


class LostRegion(Corruption):
    """A region cannot be found, since the part of the directory that listed it was given up."""


class Unavailable(EngineError):
    """A read got no answer. That says nothing about the stored bytes, so nothing may be given up for it."""

    def __init__(self, message: str, seconds: float = 0, device_down: bool = False) -> None:
        super().__init__(message)
        # How long the same read has been failing.
        self.seconds = seconds
        # Whether a whole member gives no answer, and not only some of its sectors.
        self.device_down = device_down

    @property
    def is_lasting(self) -> bool:
        """Whether the device answers, and these sectors have failed for too long to be a passing error."""
        return not self.device_down and self.seconds >= LASTING_SECONDS


class NoSpace(EngineError):
    """The pool, or the file system under it, is full."""

    errno = errno.ENOSPC


class Stopped(EngineError):
    """A failure has turned the pool read-only."""


class ReadOnly(Stopped):
    """The pool was opened read-only."""

    errno = errno.EROFS
