"""Whether the pool may still write, and the one place where tasks wait for each other's progress."""

import contextlib
import logging
from collections.abc import Iterator

import trio

from engine.errors import EngineError, NoSpace, ReadOnly, Refused, Stopped

log = logging.getLogger("lsfs")

RETRY_SECONDS = 1.0


class Health:
    """Knows why the pool takes no writes, if it takes none. `reason` is None while it is writable."""

    def __init__(self, read_only: bool, hides_names: bool = False) -> None:
        self._hides_names = hides_names
        self.opened_read_only = read_only
        self.reason: str | None = "the pool was opened read-only" if read_only else None
        # Why each background task that waits for a device does so.
        self.waiting: dict[object, str] = {}
        self._waiters = trio.lowlevel.ParkingLot()

    def stop(self, reason: str) -> None:
        """Turns the pool read-only for the rest of this mount. Any thread may call it."""
        if self.reason is None:
            self.reason = f"the pool is read-only: {reason}"
            log.error("%s", self.reason)

    def describe(self, error: BaseException) -> str:
        """Returns an error for the log. A refusal or a bug may quote a file's name, which an encrypted pool hides."""
        is_fault = isinstance(error, EngineError) and not isinstance(error, Refused)
        return str(error) if is_fault else type(error).__name__ if self._hides_names else repr(error)

    @contextlib.contextmanager
    def stopping_on_failure(self) -> Iterator[None]:
        """Stops the pool if the body fails, for steps that can be neither undone nor repeated."""
        try:
            yield
        except NoSpace:
            raise
        except Exception as error:
            self.stop(f"a change could not be finished: {self.describe(error)}")
            raise

    def require_writable(self) -> None:
        """Raises ReadOnly or Stopped, with the reason, unless the pool takes writes."""
        if self.reason is not None:
            raise (ReadOnly if self.opened_read_only else Stopped)(self.reason)

    def notify(self) -> None:
        """Tells every waiter to look at its condition again."""
        self._waiters.unpark_all()

    async def progress(self) -> None:
        """Waits for a `notify`. Raises if the pool has stopped, since then none may come."""
        self.require_writable()
        with trio.move_on_after(RETRY_SECONDS):
            await self._waiters.park()
