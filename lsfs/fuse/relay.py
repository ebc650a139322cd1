"""Passes requests to pyfuse3 over a socket pair, which it takes for /dev/fuse, and copies the replies back.

libfuse writes its replies, blocking, on the thread that must drain them. So only a few requests are
passed on at a time, none is long, and none may ask for a long reply: together they always fit the
socket's buffer.
"""

import contextlib
import socket
from collections import deque
from collections.abc import Callable

import pyfuse3
import trio

from lsfs.fuse import protocol
from lsfs.fuse.negotiation import Negotiation
from lsfs.fuse.shared_state import SharedState

_IN_FLIGHT = 8
_LONGEST_REPLY_BYTES = 8192
# The buffer size is set, since a host may have lowered the default. The kernel doubles it for its own overhead.
_SOCKET_BYTES = 2 * _IN_FLIGHT * _LONGEST_REPLY_BYTES


class Relay:
    """Runs pyfuse3 behind a socket pair, and queues the requests for it. `reply` sends a reply to the kernel."""

    def __init__(
        self,
        operations: pyfuse3.Operations,
        negotiation: Negotiation,
        shared: SharedState | None,
        reply: Callable[[bytes | bytearray], None],
    ) -> None:
        self._operations = operations
        self._negotiation = negotiation
        self._shared = shared
        self._reply = reply
        self._socket, self._far_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        for end in (self._socket, self._far_end):
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
        self._socket.setblocking(False)
        self._waiting: deque[bytearray] = deque()
        # The requests that pyfuse3 is working on, by their unique ids.
        self.in_flight: dict[int, bytearray] = {}
        self.initialised = trio.Event()
        if shared and shared.init_request:
            # libfuse serves nothing before it has seen one. The kernel ignores the second reply.
            self.submit(shared.init_request)

    def submit(self, request: bytearray) -> None:
        """Queues a request for pyfuse3. A READDIRPLUS is first limited to a reply that fits the socket."""
        _, opcode, _, _ = protocol.IN_HEADER.unpack_from(request)
        if opcode == protocol.READDIRPLUS:
            handle, offset, size, flags = protocol.IO_IN.unpack_from(request, protocol.IN_HEADER_BYTES)
            size = min(size, _LONGEST_REPLY_BYTES)
            protocol.IO_IN.pack_into(request, protocol.IN_HEADER_BYTES, handle, offset, size, flags)
        self._waiting.append(request)
        self._pass_on()

    def _pass_on(self) -> None:
        while self._waiting and len(self.in_flight) < _IN_FLIGHT:
            request = self._waiting.popleft()
            _, _, unique, _ = protocol.IN_HEADER.unpack_from(request)
            if self._shared:
                self._shared.receipts.begin(request)
            self._socket.send(request)
            self.in_flight[unique] = request

    async def run(self) -> None:
        """Runs pyfuse3 and forwards its replies, until it is cancelled."""
        pyfuse3.init(self._operations, f"/dev/fd/{self._far_end.detach()}", set())
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(pyfuse3.main, 2, _IN_FLIGHT + 1)
                while True:
                    await trio.lowlevel.wait_readable(self._socket)
                    self._copy_reply(bytearray(self._socket.recv(2 * _LONGEST_REPLY_BYTES)))
        finally:
            pyfuse3.close(unmount=False)
            self._socket.close()

    def _copy_reply(self, reply: bytearray) -> None:
        _, error, unique = protocol.OUT_HEADER.unpack_from(reply)
        request = self.in_flight.pop(unique)
        if not error:
            self._negotiation.adjust(request, reply)
            # Only INIT can succeed first.
            self.initialised.set()
        with self._shared.replying(request, reply) if self._shared else contextlib.nullcontext():
            self._reply(reply)
        self._pass_on()
