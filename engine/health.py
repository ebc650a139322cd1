"""Whether the pool may still write, and the one place where tasks wait for each other's progress."""

import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterator

import trio

from engine.errors import Corruption, EngineError, NoSpace, ReadOnly, Refused, Stopped, Unavailable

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


class Wakeup:
    """Tells one task that there is work. Parts that are built before the task's owner can be given it."""

    def __init__(self) -> None:
        self._wanted = trio.Event()

    def wake(self) -> None:
        self._wanted.set()

    async def wait(self) -> None:
        """Returns once `wake` has been called since it last returned."""
        await self._wanted.wait()
        self._wanted = trio.Event()


class Chore:
    """A background task that does its work whenever it is woken, until the pool stops."""

    def __init__(
        self, health: Health, work: Callable[[], Awaitable[None]], wakeup: Wakeup | None = None
    ) -> None:
        self._health = health
        self._work = work
        self._wakeup = wakeup or Wakeup()

    def wake(self) -> None:
        self._wakeup.wake()

    async def run(self) -> None:
        """Tries again while a device or space is lacking. Any other failure stops the pool."""
        while self._health.reason is None:
            await self._wakeup.wait()
            try:
                await self._work()
                self._health.waiting.pop(self, None)
            except Unavailable as error:
                self._health.waiting[self] = str(error)
                await trio.sleep(RETRY_SECONDS)
                self.wake()
            except NoSpace:
                await trio.sleep(RETRY_SECONDS)
                self.wake()
            except (Corruption, Stopped) as error:
                self._health.stop(str(error))
            except Exception as error:
                # Stopped first, so that no task writes while the others unwind.
                self._health.stop(f"a bug was met: {self._health.describe(error)}")
                raise
            self._health.notify()
