"""Background tasks that sleep until there is work for them."""

from collections.abc import Awaitable, Callable

import trio

from engine.errors import Corruption, NoSpace, Stopped, Unavailable
from engine.health import RETRY_SECONDS, Health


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
