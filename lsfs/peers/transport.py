"""Connects to a peer through ssh, or through a process on this host, and says in plain words why that failed."""

import contextlib
import errno
import fcntl
import os
import signal
from collections.abc import AsyncIterator

import trio

from engine.arrays import Bytes
from engine.concurrency import nursery_of_one_error
from engine.errors import Refused
from engine.replication.connection import Connection, Disconnected
from engine.replication.messages import Greeting
from lsfs.peers import processes
from lsfs.peers.address import BANNER, parse_address
from lsfs.peers.settings import Peer

GREETING_SECONDS = 30
_PIPE_BYTES = 256 << 10
_KEPT_ERROR_BYTES, _SHOWN_ERROR_LINES, _SHOWN_ERROR_LENGTH = 4096, 2, 400
# How long the program may take to end by itself: after a failure, after success, and if it has to close a pool.
_FAILED_SECONDS, _ENDED_SECONDS, _CLOSING_SECONDS = 1, 5, 60
_NOT_FOUND = 127


class _Pipe:
    """The standard streams of the program that leads to a peer."""

    def __init__(self, process: trio.Process) -> None:
        assert process.stdin and process.stdout and process.stderr
        self._process = process
        self._input, self._output, self._errors = process.stdin, process.stdout, process.stderr
        self._last_errors, self._errors_ended = b"", trio.Event()
        with contextlib.suppress(OSError):
            fcntl.fcntl(self._input.fileno(), fcntl.F_SETPIPE_SZ, _PIPE_BYTES)  # type: ignore[attr-defined]

    async def collect_errors(self) -> None:
        async for data in self._errors:
            self._last_errors = (self._last_errors + data)[-_KEPT_ERROR_BYTES:]
        self._errors_ended.set()

    async def read(self, count: int) -> Bytes:
        if data := await self._output.receive_some(count):
            return data
        raise await self._explain_end()

    async def write(self, data: bytes) -> None:
        try:
            await self._input.send_all(data)
        except trio.BrokenResourceError:
            raise await self._explain_end() from None

    async def require_banner(self) -> None:
        start = b""
        while len(start) < len(BANNER) and BANNER.startswith(start):
            start += await self.read(len(BANNER) - len(start))
        if start[:8] == BANNER[:8] and start != BANNER:
            raise Refused(
                errno.EPROTO, "its lsfs speaks another version of the protocol; upgrade the older side"
            )
        if start != BANNER:
            advice = "the login there must print nothing, and must run 'lsfs peer serve'"
            raise Refused(errno.EPROTO, f"it answered with '{os.fsdecode(start)}' and not as lsfs; {advice}")

    async def _explain_end(self) -> Disconnected:
        with trio.move_on_after(_FAILED_SECONDS):
            await self._errors_ended.wait()
            await self._process.wait()
        lines = [line.strip() for line in os.fsdecode(self._last_errors).splitlines() if line.strip()]
        code, own = self._process.returncode, [line for line in lines if line.startswith("lsfs: ")]
        said = " ".join(line.removeprefix("lsfs: ") for line in own[-1:] or lines[-_SHOWN_ERROR_LINES:])
        said = said[-_SHOWN_ERROR_LENGTH:]
        if any("No such command" in line for line in own):
            return Disconnected(errno.ENOTSUP, "it runs lsfs 1.0.0, which has no peers; upgrade lsfs there")
        if code == _NOT_FOUND:
            return Disconnected(errno.ENOENT, f"{said}; 'lsfs peer add' takes the paths as --ssh and --lsfs")
        if own:
            return Disconnected(errno.EIO, said)
        how = "" if not code else f" by signal {-code}" if code < 0 else f" with exit code {code}"
        return Disconnected(errno.ECONNRESET, f"the connection ended{how}" + f": {said}" * bool(said))

    async def end(self, seconds: float) -> None:
        with trio.CancelScope(shield=True):
            await self._input.aclose()
            for stop, wait in ((signal.SIGTERM, seconds), (signal.SIGKILL, _FAILED_SECONDS)):
                with trio.move_on_after(wait):
                    await self._process.wait()
                if self._process.returncode is None:
                    with contextlib.suppress(OSError):
                        os.killpg(self._process.pid, stop)
            with trio.move_on_after(_FAILED_SECONDS):
                await self._process.wait()
            await self._output.aclose()
            await self._errors.aclose()


@contextlib.asynccontextmanager
async def dial(peer: Peer, seconds: float = GREETING_SECONDS) -> AsyncIterator[tuple[Connection, Greeting]]:
    """Yields a connection and the greeting on it. A peer that is being added has no `pool_id` to be held to yet."""
    address, patience = parse_address(peer.url), _FAILED_SECONDS
    pipe = _Pipe(await processes.start(address.command(peer.ssh, peer.lsfs), peer.directory))
    try:
        async with nursery_of_one_error() as nursery:
            nursery.start_soon(pipe.collect_errors)
            connection = Connection(pipe.read, pipe.write)
            greeting = await _greet(pipe, connection, address.opening(), seconds)
            if peer.pool_id not in ("", greeting.pool_id.hex()):
                advice = "if that is intended, remove the peer and add it again"
                problem = f"it has been replaced by another pool, {greeting.pool_id.hex()}"
                raise Refused(errno.EXDEV, f"{problem}; {advice}")
            yield connection, greeting
            patience = _ENDED_SECONDS if greeting.is_mounted else _CLOSING_SECONDS
            nursery.cancel_scope.cancel()
    finally:
        await pipe.end(patience)


async def _greet(pipe: _Pipe, connection: Connection, opening: bytes, seconds: float) -> Greeting:
    with trio.move_on_after(seconds):
        # A program that has ended already may have printed why.
        with contextlib.suppress(Disconnected):
            await pipe.write(opening)
        await pipe.require_banner()
        return await connection.expect(Greeting)
    raise Disconnected(errno.ETIMEDOUT, f"it did not answer within {seconds:g} seconds")
