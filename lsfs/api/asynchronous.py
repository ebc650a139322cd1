"""The Python API for trio. Each call runs the blocking API on a worker thread, so the caller's loop never blocks."""

import os
from collections.abc import Callable, Coroutine
from functools import partial, wraps
from typing import Any, ParamSpec

import trio

from engine.pool.listing import FileEntry
from lsfs.api.blocking import AnyPath, Pool
from lsfs.api.lun import Lun
from lsfs.api.opening import attach_pool, create_pool, open_pool
from lsfs.control.replies import Status

P = ParamSpec("P")


async def _closing(close: Callable[[], None]) -> None:
    with trio.CancelScope(shield=True):
        await trio.to_thread.run_sync(close)


class AsyncLun(trio.abc.AsyncResource):
    """The asynchronous form of `Lun`. It has one position, so tasks that work at once should each open their own."""

    def __init__(self, lun: Lun) -> None:
        self._lun = lun

    @property
    def size(self) -> int:
        return self._lun.size

    def tell(self) -> int:
        return self._lun.tell()

    async def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return await trio.to_thread.run_sync(self._lun.seek, offset, whence)

    async def read(self, size: int = -1) -> bytes:
        return await trio.to_thread.run_sync(self._lun.read, size)

    async def write(self, data: bytes | bytearray | memoryview) -> int:
        return await trio.to_thread.run_sync(self._lun.write, data)

    async def truncate(self, size: int | None = None) -> int:
        return await trio.to_thread.run_sync(self._lun.truncate, size)

    async def discard(self, offset: int, length: int) -> None:
        await trio.to_thread.run_sync(self._lun.discard, offset, length)

    async def sync(self) -> None:
        await trio.to_thread.run_sync(self._lun.sync)

    async def aclose(self) -> None:
        await _closing(self._lun.close)


class AsyncPool(trio.abc.AsyncResource):
    """The asynchronous form of `Pool`. Get one from `open_pool_async` or `create_pool_async`."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    async def open(self, path: AnyPath, mode: str = "rb") -> AsyncLun:
        return AsyncLun(await trio.to_thread.run_sync(self._pool.open, path, mode))

    async def mkdir(self, path: AnyPath) -> None:
        await trio.to_thread.run_sync(self._pool.mkdir, path)

    async def remove(self, path: AnyPath) -> None:
        await trio.to_thread.run_sync(self._pool.remove, path)

    async def snapshot(self, *paths: AnyPath, name: str | None = None) -> list[str]:
        return await trio.to_thread.run_sync(partial(self._pool.snapshot, *paths, name=name))

    async def clone(self, source: AnyPath, new: AnyPath) -> None:
        await trio.to_thread.run_sync(self._pool.clone, source, new)

    async def rollback(self, path: AnyPath, snapshot: AnyPath) -> None:
        await trio.to_thread.run_sync(self._pool.rollback, path, snapshot)

    async def optimize(self) -> None:
        await trio.to_thread.run_sync(self._pool.optimize)

    async def sync(self) -> None:
        await trio.to_thread.run_sync(self._pool.sync)

    async def files(self) -> list[FileEntry]:
        return await trio.to_thread.run_sync(self._pool.files)

    async def status(self) -> Status:
        return await trio.to_thread.run_sync(self._pool.status)

    async def aclose(self) -> None:
        await _closing(self._pool.close)


def _asynchronous(opener: Callable[P, Pool]) -> Callable[P, Coroutine[Any, Any, AsyncPool]]:
    """Returns a function with the same parameters, which does not block the caller's loop."""

    @wraps(opener, assigned=("__doc__",))
    async def open_async(*arguments: P.args, **options: P.kwargs) -> AsyncPool:
        return AsyncPool(await trio.to_thread.run_sync(partial(opener, *arguments, **options)))

    open_async.__name__ = open_async.__qualname__ = f"{opener.__name__}_async"
    return open_async


open_pool_async = _asynchronous(open_pool)
create_pool_async = _asynchronous(create_pool)
attach_pool_async = _asynchronous(attach_pool)
