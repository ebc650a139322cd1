"""Accepts connections from the pool's owner and root, and runs their commands while the pool is open."""

import contextlib
import errno
import inspect
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

import trio

from lsfs.control import wire
from lsfs.control.commands import Commands
from lsfs.control.exchange import Exchange
from lsfs.control.ownership import public_errors
from lsfs.control.replies import Hello, ServerState
from lsfs.errors import Error

# These commands read from their client, so nothing else may watch the connection.
_UPLOADING = ("receive", "serve_peer")


def _accepts(handler: Callable[..., object], arguments: dict[str, object]) -> bool:
    try:
        inspect.signature(handler).bind(None, **arguments)
    except TypeError:
        return False
    return True


class Server:
    """Serves the control connections of one pool.

    It outlives the open pool, so that clients can learn that the daemon is starting or closing, and how the close
    went.
    """

    def __init__(
        self, pool: Path, mount_point: Path | None = None, supervisor_pid: int | None = None
    ) -> None:
        self._allowed = {0, os.geteuid(), pool.stat().st_uid}
        self._mount_point, self._supervisor_pid = mount_point, supervisor_pid
        self._state: ServerState = "starting"
        self._commands: Commands | None = None
        # Each running command's name.
        self._running: dict[trio.CancelScope, str] = {}
        self._closed = trio.Event()
        self._awaiting_close: set[Exchange] = set()
        self._failure: Error | None = None

    async def accept(self, listener: socket.socket) -> None:
        """Serves every connection to the listener, until it is cancelled."""
        await trio.serve_listeners(
            self.serve, [trio.SocketListener(trio.socket.from_stdlib_socket(listener))]
        )

    @contextlib.asynccontextmanager
    async def serving(self, commands: Commands) -> AsyncIterator[None]:
        """Lets clients run these commands during the block. At its end, those still running are cancelled.

        The block is left only once they have all stopped, so the pool can then be closed.
        """
        self._state, self._commands = "serving", commands
        try:
            yield
        finally:
            self._state, self._commands = "closing", None
            with trio.CancelScope(shield=True):
                while self._running:
                    for scope in self._running:
                        scope.cancel()
                    await trio.sleep(0.01)

    async def wait_until_idle(self) -> None:
        """Waits until no command runs. A peer's transfer does not count, since it may last for days and resumes."""
        while set(self._running.values()) - {"serve_peer"}:
            await trio.sleep(0.05)

    async def closed(self, failure: Error | None) -> None:
        """Tells the clients that are waiting for the pool to close whether that succeeded."""
        self._failure = failure
        self._closed.set()
        with trio.move_on_after(5):
            while self._awaiting_close:
                await trio.sleep(0.005)

    async def serve(self, stream: trio.SocketStream) -> None:
        """Checks who the client is, runs its one request, and sends the result or the error."""
        client = wire.credentials_of(stream)
        exchange = Exchange(stream, client.uid, client.gid)
        with contextlib.suppress(trio.BrokenResourceError, trio.ClosedResourceError):
            async with stream:
                try:
                    if client.uid not in self._allowed:
                        raise Error(errno.EACCES, "only the pool's owner and root may control it")
                    result = await self._answer(exchange, await exchange.request())
                except Error as error:
                    await exchange.send({"error": str(error), "errno": error.errno})
                else:
                    await exchange.send_items()
                    await exchange.send({"result": result})
        self._awaiting_close.discard(exchange)

    def _hello(self) -> Hello:
        """Returns the reply to "hello". A daemon whose file system is no longer mounted anywhere is "closing"."""
        place, state = None, self._state
        if (
            self._commands
            and self._commands.mounted
            and not (place := self._commands.mounted.describe_location())
        ):
            state = "closing"
        return {
            "pid": os.getpid(),
            "supervisor_pid": self._supervisor_pid,
            "mount_point": place or str(self._mount_point),
            "state": state,
        }

    async def _answer(self, exchange: Exchange, request: wire.Request) -> object:
        name, arguments = request["command"], request["arguments"]
        if name == "hello":
            return self._hello()
        if name == "await_close":
            self._awaiting_close.add(exchange)
            await self._closed.wait()
            if self._failure:
                raise self._failure
            return None
        if self._commands is None:
            raise Error(errno.EAGAIN, f"the pool is {self._state}; try again")
        if name == "make_writable" and self._commands.mounted:
            # This waits for all commands to end and then reopens the pool, so it cannot run as a command itself.
            await self._commands.mounted.make_writable()
            return None
        if name == "restart" and self._commands.mounted:
            # This waits for all commands to end too. If it succeeds, this process ends and sends no reply.
            await self._commands.mounted.hand_over(self.wait_until_idle)
        return await self._run(exchange, name, self._commands.handlers.get(name), arguments)

    async def _run(
        self,
        exchange: Exchange,
        name: str,
        handler: Callable[..., Awaitable[object]] | None,
        arguments: dict[str, object],
    ) -> object:
        """Runs a command, until it ends, its client leaves or the pool is closed."""
        if handler is None or not _accepts(handler, arguments):
            raise Error(errno.ENOSYS, "the daemon is another version of lsfs; unmount and mount again")
        outcome: object = Error(errno.ECANCELED, "the pool was closed before the command finished")
        async with trio.open_nursery() as nursery:
            self._running[nursery.cancel_scope] = name
            try:
                if name not in _UPLOADING:
                    nursery.start_soon(self._watch, exchange, nursery.cancel_scope)
                with public_errors():
                    outcome = await handler(exchange, **arguments)
            except (Error, trio.BrokenResourceError) as error:
                outcome = error
            finally:
                del self._running[nursery.cancel_scope]
                nursery.cancel_scope.cancel()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    @staticmethod
    async def _watch(exchange: Exchange, command: trio.CancelScope) -> None:
        """Reports a command's progress, and cancels the command if its client disconnects."""

        async def report() -> None:
            with contextlib.suppress(trio.BrokenResourceError):
                await exchange.report_progress()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(report)
            with contextlib.suppress(trio.BrokenResourceError):
                await exchange.wait_for_disconnect()
            command.cancel()
