"""Sends one snapshot. Offers run ahead of the data by a window, so that no round trip is waited for on the way."""

import contextlib
import errno
import math
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import NamedTuple

import numpy as np
import trio

from engine.arrays import NO_WORDS, Words
from engine.concurrency import nursery_of_one_error
from engine.context import Context
from engine.encoding.blocks import compress
from engine.errors import Refused
from engine.mapping.entries import BLOCK, tagged
from engine.replication import messages
from engine.replication.connection import Connection, Disconnected
from engine.replication.messages import BATCH_BLOCKS, WINDOW_BATCHES, Data, Greeting, violation
from engine.replication.offers import Batch, read_want, runs_of
from engine.replication.stored_blocks import StoredBlocks
from engine.volumes.inode import Inode
from engine.volumes.inspect import Inspector

# OpenSSH lets 2 MiB be unacknowledged on a connection. A distant peer therefore gets more connections, enough for
# this rate, but only once a transfer has turned out to be long enough to repay their logins.
_SSH_WINDOW_BYTES, _BYTES_PER_SECOND, _MOST_CONNECTIONS = 2 << 20, 128 << 20, 8
_LONG_TRANSFER_BYTES = 2 << 20
# How long a sender whose write has failed still listens for the reason.
_LAST_WORDS_SECONDS = 5

# Opens a connection to the peer, and yields it with the greeting that came on it.
Dial = Callable[[], AbstractAsyncContextManager[tuple[Connection, Greeting]]]


class Link(NamedTuple):
    """An open connection to a peer, and the means to open more."""

    connection: Connection
    greeting: Greeting
    round_trip_seconds: float
    dial: Dial

    @property
    def useful_connections(self) -> int:
        needed = math.ceil(self.round_trip_seconds * _BYTES_PER_SECOND / _SSH_WINDOW_BYTES)
        return min(_MOST_CONNECTIONS, needed) if self.greeting.is_mounted else 1


class Transfer:
    """The sending side of one transfer. The caller holds the snapshot and its base until `run` has returned."""

    def __init__(
        self,
        context: Context,
        inspector: Inspector,
        stored: StoredBlocks,
        link: Link,
        snapshot: Inode,
        base: Inode | None,
    ) -> None:
        self._context = context
        self._inspector = inspector
        self._stored = stored
        self._link, self._connection = link, link.connection
        self._snapshot, self._base = snapshot, base or Inode(0)
        self._window = trio.Semaphore(WINDOW_BATCHES)
        # The batches that await their answer, each with its number. Then their wanted blocks, and then their data.
        self._offered: deque[tuple[int, Batch]] = deque()
        self._wanted = trio.open_memory_channel[tuple[int, Words]](WINDOW_BATCHES)
        self._packed = trio.open_memory_channel[Data](1)
        self._unstored_count = 0
        self._has_ended = False

    async def run(self, begin: messages.Begin) -> None:
        """Returns once the replica is durable."""
        ready = await self._connection.ask(begin, messages.Ready)
        async with nursery_of_one_error() as nursery:
            nursery.start_soon(self._offer_all, ready.first_block)
            nursery.start_soon(self._pack_all, nursery, ready.token)
            nursery.start_soon(self._carry, self._connection)
            await self._listen()
            nursery.cancel_scope.cancel()

    async def _send(self, connection: Connection, message: messages.Message) -> None:
        before = connection.sent_bytes
        try:
            await connection.send(message)
        except Disconnected:
            await trio.sleep(_LAST_WORDS_SECONDS)
            raise
        self._context.counters.replication_bytes_sent += connection.sent_bytes - before

    async def _changes(self, first_block: int) -> AsyncIterator[tuple[Words, Words]]:
        """Yields the numbers and entries of the blocks that differ from the base, a batch at a time."""
        numbers = entries = NO_WORDS
        changed = self._inspector.changed_blocks(self._base, self._snapshot, self._snapshot.size, first_block)
        async for more_numbers, more_entries in changed:
            numbers, entries = (
                np.concatenate((numbers, more_numbers)),
                np.concatenate((entries, more_entries)),
            )
            while len(numbers) >= BATCH_BLOCKS:
                yield numbers[:BATCH_BLOCKS], entries[:BATCH_BLOCKS]
                numbers, entries = numbers[BATCH_BLOCKS:], entries[BATCH_BLOCKS:]
        if len(numbers):
            yield numbers, entries

    async def _offer_all(self, first_block: int) -> None:
        count, key = 0, self._link.greeting.fingerprint_key or None
        async for numbers, entries in self._changes(first_block):
            hashed = numbers[tagged(entries, BLOCK)]
            fingerprints = await self._stored.fingerprints(self._snapshot, hashed, key)
            batch = Batch(runs_of(numbers, entries), hashed, fingerprints)
            await self._window.acquire()
            self._offered.append((count, batch))
            count += 1
            await self._send(self._connection, batch.offer())
        for _ in range(WINDOW_BATCHES):
            await self._window.acquire()
        self._has_ended = True
        await self._send(self._connection, messages.End())

    async def _listen(self) -> None:
        while True:
            match await self._connection.receive():
                case messages.Want() as want if self._offered:
                    number, batch = self._offered.popleft()
                    self._unstored_count += 1
                    wanted = batch.numbers[read_want(want, len(batch.numbers))]
                    await self._wanted[0].send((number, wanted))
                case messages.Stored() if self._unstored_count:
                    self._unstored_count -= 1
                    self._window.release()
                case messages.Done() if self._has_ended:
                    return
                case other:
                    raise violation(f"it sent {type(other).__name__} out of turn")

    async def _pack_all(self, nursery: trio.Nursery, token: bytes) -> None:
        total, spare_connections = 0, self._link.useful_connections - 1
        async for number, wanted in self._wanted[1]:
            data = Data(number, False, b"")
            if len(wanted):
                blocks = (await self._stored.read(self._snapshot, wanted)).reshape(-1).data
                packed = await self._context.runtime.offload(partial(compress, blocks))
                data = Data(number, packed is not None, packed or bytes(blocks))
            total += len(data.blocks)
            while spare_connections > 0 and total > _LONG_TRANSFER_BYTES:
                spare_connections -= 1
                nursery.start_soon(self._join, token)
            await self._packed[0].send(data)

    async def _carry(self, connection: Connection) -> None:
        """Takes the next batch whenever this connection is free, so each carries its own in ascending order."""
        async for data in self._packed[1]:
            await self._send(connection, data)
            self._connection.note_progress()

    async def _join(self, token: bytes) -> None:
        async with contextlib.AsyncExitStack() as stack:
            try:
                connection, _ = await stack.enter_async_context(self._link.dial())
                await connection.ask(messages.Join(token), messages.Done)
            except Refused:
                # The peer may limit its logins. The transfer is then only slower.
                return
            async with nursery_of_one_error() as nursery:
                nursery.start_soon(self._carry, connection)
                await self._await_loss(connection)

    async def _await_loss(self, connection: Connection) -> None:
        """Raises if a joined connection ends early, since the batches that were on their way in it are lost."""
        await connection.await_end()
        await trio.sleep(_LAST_WORDS_SECONDS)
        if not self._has_ended:
            raise Disconnected(errno.ECONNRESET, "one of the connections was closed")
