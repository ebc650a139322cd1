"""All that a successor needs to go on with the kernel's connection, in memory that outlives the process."""

import contextlib
import errno
import itertools
from collections.abc import Iterator

from lsfs.errors import Error
from lsfs.fuse import kept_requests, kernel_view, protocol, receipts
from lsfs.fuse.reader_threads import LISTENER_COUNT

_INIT_BYTES = 4096
_SIZES = (kept_requests.MEMORY_BYTES, receipts.MEMORY_BYTES, _INIT_BYTES, kernel_view.MEMORY_BYTES)
MEMORY_BYTES = sum(_SIZES)
INCOMPLETE = "there have been more requests or open files than the shared memory can list"


class SharedState:
    def __init__(self, memory: memoryview, descriptor: int, last_operation: int) -> None:
        """Takes MEMORY_BYTES of zeros, or what a dead predecessor has left. `Receipts` explains `last_operation`."""
        bounds = itertools.pairwise(itertools.accumulate(_SIZES, initial=0))
        for_requests, for_receipts, self._init, for_view = (memory[start:stop] for start, stop in bounds)
        self.requests = kept_requests.KeptRequests(for_requests, descriptor)
        # First, since settling the view may erase a FORGET.
        self.view = kernel_view.KernelView(for_view, self.requests)
        inherited = self.requests.inherit()
        if not self.is_complete:
            raise Error(errno.EIO, INCOMPLETE)
        # The requests that the predecessor left unserved, by their ids.
        self.inherited = inherited
        self.receipts = receipts.Receipts(for_receipts, inherited, last_operation)
        self.buffer = self.requests.prepare_buffers(LISTENER_COUNT)

    @property
    def is_complete(self) -> bool:
        return self.requests.is_complete and self.view.is_complete

    @property
    def init_request(self) -> bytearray:
        """The kernel's INIT, which it sends only once. It is empty if that has not come yet."""
        return bytearray(self._init[: protocol.IN_HEADER.unpack_from(self._init)[0]])

    @property
    def has_served_inherited(self) -> bool:
        return not any(map(self.requests.awaits_reply, self.inherited))

    @contextlib.contextmanager
    def replying(self, request: bytearray, reply: bytearray) -> Iterator[None]:
        """Surrounds the sending of one of pyfuse3's replies."""
        if protocol.IN_HEADER.unpack_from(request)[1] == protocol.INIT:
            self._init[: len(request)] = request
        with self.view.replying(request, reply):
            yield
        self.receipts.end(request)
