"""Carries messages over a pipe, in frames of bounded length, and gives up on another side that has gone silent."""

import contextlib
import errno
import os
import struct
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from engine.arrays import Bytes
from engine.encoding.checksum import checksum
from engine.errors import Refused
from engine.replication.messages import (
    MOST_PAYLOAD_BYTES,
    Failed,
    Message,
    decode_message,
    encode_message,
    violation,
)

M = TypeVar("M", bound=Message)

# Longer than a pool waits for a device before it reports an error of its own.
SILENCE_SECONDS = 120
# code, length of the payload, checksum of the payload
_HEAD = struct.Struct("<BIQ")
# Each piece that the pipe takes counts as a sign of life, however slow the link is.
_PIECE_BYTES = 256 << 10


class Disconnected(Refused):
    """The connection has ended or gone silent. Unlike after a refusal, it is of no further use."""


class Connection:
    """One side of a pipe between two pools. One task at a time may receive on it, and any number may send."""

    def __init__(
        self, read: Callable[[int], Awaitable[Bytes]], write: Callable[[bytes], Awaitable[None]]
    ) -> None:
        """`read` returns up to so many bytes, and none at the end. Both may raise Disconnected."""
        self._read, self._write = read, write
        self._sending = trio.StrictFIFOLock()
        self._waits: set[trio.CancelScope] = set()
        self.sent_bytes = 0

    def note_progress(self) -> None:
        """Starts the wait for the other side anew."""
        for wait in self._waits:
            wait.deadline = trio.current_time() + SILENCE_SECONDS

    async def _unless_silent(self, step: Awaitable[Bytes | None]) -> Bytes | None:
        with trio.move_on_after(SILENCE_SECONDS) as wait:
            self._waits.add(wait)
            try:
                result = await step
            finally:
                self._waits.remove(wait)
            self.note_progress()
            return result
        raise Disconnected(errno.ETIMEDOUT, f"nothing was heard for {SILENCE_SECONDS} seconds")

    async def send(self, message: Message) -> None:
        payload = encode_message(message)
        frame = _HEAD.pack(message.code, len(payload), checksum(payload, message.code)) + payload
        async with self._sending:
            for start in range(0, len(frame), _PIECE_BYTES):
                await self._unless_silent(self._write(frame[start : start + _PIECE_BYTES]))
        self.sent_bytes += len(frame)

    async def _exactly(self, count: int) -> bytes:
        pieces = []
        while count:
            if not (piece := await self._unless_silent(self._read(count))):
                raise Disconnected(errno.ECONNRESET, "the connection was closed")
            pieces.append(piece)
            count -= len(piece)
        return b"".join(pieces)

    async def receive(self) -> Message:
        """Returns the next message. If that reports a failure, it raises it instead."""
        code, length, expected = _HEAD.unpack(await self._exactly(_HEAD.size))
        if length > MOST_PAYLOAD_BYTES:
            raise violation(f"it announced a message of {length:,} bytes")
        payload = await self._exactly(length)
        if checksum(payload, code) != expected:
            raise violation("a message fails its checksum")
        message = decode_message(code, payload)
        if isinstance(message, Failed):
            raise Refused(message.errno, os.fsdecode(message.text))
        return message

    async def await_end(self) -> None:
        """Returns once the other side closes the connection, or says anything at all. It has no time limit."""
        with contextlib.suppress(Disconnected):
            await self._read(1)

    async def expect(self, kind: type[M]) -> M:
        message = await self.receive()
        if not isinstance(message, kind):
            raise violation(f"it sent {type(message).__name__} where {kind.__name__} was due")
        return message

    async def ask(self, request: Message, kind: type[M]) -> M:
        await self.send(request)
        return await self.expect(kind)
