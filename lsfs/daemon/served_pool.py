"""Keeps the daemon's pool open in a task of its own, so that it can be opened anew under a live mount."""

import contextlib
from collections.abc import AsyncIterator, Mapping

import trio

from engine.keys.secret import Secret
from engine.pool.in_bucket import Terms
from engine.pool.parts import Pool
from lsfs.control.ownership import Opening, opened
from lsfs.daemon.service import Service


class ServedPool:
    """The daemon's pool, which can be closed and opened again. `pool` is a new object after each `open`.

    Neither opening nor closing can be cancelled, so the pool always outlives the tasks that use it.
    """

    pool: Pool

    def __init__(self, nursery: trio.Nursery, service: Service) -> None:
        self._nursery, self._directory, self._service = nursery, service.directory, service
        # Whether the kernel has seen the pool, which must then be as it was.
        self._resumes = service.takeover_cause is not None
        options = service.options
        self._secret = (
            Secret(bytes.fromhex(options.secret), options.is_master_key) if options.secret else None
        )
        self._closing, self._closed = trio.Event(), trio.Event()
        # The error that the pool is being closed with, or that has ended it.
        self._failure: Exception | None = None

    async def open(self, read_only: bool, held: Mapping[int, int]) -> None:
        """Opens the pool. `held` has the kernel's count of lookups for each inode, which keeps deleted ones alive."""
        self._closing, self._closed, self._failure = trio.Event(), trio.Event(), None
        open_finished = trio.Event()
        self._nursery.start_soon(self._keep_open, read_only, held, open_finished)
        with trio.CancelScope(shield=True):
            await open_finished.wait()
        if self._failure:
            raise self._failure

    async def close(self, cause: Exception | None = None) -> Exception | None:
        """Closes the pool, and returns the error that ended it, if any.

        `cause` is the error that made the caller stop. If it is a bug, the pool closes without writing anything more.
        """
        self._failure = self._failure or cause
        self._closing.set()
        with trio.CancelScope(shield=True):
            await self._closed.wait()
        return self._failure

    async def _keep_open(self, read_only: bool, held: Mapping[int, int], open_finished: trio.Event) -> None:
        options = self._service.options
        opening = Opening(
            options.memory_bytes,
            read_only,
            prefer=options.prefer,
            retained=self._service.retained,
            held=held,
            secret=self._secret,
            optimizes_when_idle=options.optimizes,
            credentials=options.credentials,
            terms=Terms(bool(options.syncs_to_bucket), is_mounted=True, resumes=self._resumes),
        )
        try:
            with trio.CancelScope(shield=True):
                async with opened(self._directory, opening) as self.pool:
                    self._resumes = True
                    # The passphrase may be changed before the pool is opened again.
                    if master_key := self.pool.context.cipher.master_key:
                        self._secret = Secret(master_key, is_master_key=True)
                    open_finished.set()
                    await self._closing.wait()
                    if self._failure:
                        raise self._failure
        except Exception as error:
            self._failure = error
            if open_finished.is_set() and not self._closing.is_set():
                # A background task of the pool has failed, and the mount cannot go on without it.
                self._nursery.cancel_scope.cancel()
        finally:
            open_finished.set()
            self._closed.set()


@contextlib.asynccontextmanager
async def served_pool(service: Service, held: Mapping[int, int]) -> AsyncIterator[ServedPool]:
    """Keeps the pool open during the block, and then raises any error that ended the pool or the block."""
    async with trio.open_nursery() as nursery:
        served, cause = ServedPool(nursery, service), None
        try:
            await served.open(service.options.read_only, held)
            yield served
        except Exception as error:
            cause = error
        finally:
            failure = await served.close(cause)
    if failure:
        raise failure
