"""What a pool should hold after each operation. States are immutable, and share what did not change."""

import bisect
import contextlib
import math
import stat
from typing import NamedTuple

import trio

BLOCK = 4096
ZEROS = bytes(BLOCK)
PROMISED_SECONDS = 5


class Node(NamedTuple):
    """A file or directory that has a name, or a note to keep it. `blocks` has only those that are not all zeros."""

    parent: int
    name: bytes
    mode: int
    is_snapshot: bool = False
    size: int = 0
    note: bytes = b""
    blocks: dict[int, bytes] = {}  # noqa: RUF012

    @property
    def is_file(self):
        return stat.S_ISREG(self.mode)

    def read(self, offset, length):
        length = max(0, min(length, self.size - offset))
        numbers = range(offset // BLOCK, -(-(offset + length) // BLOCK))
        return b"".join(self.blocks.get(number, ZEROS) for number in numbers)[offset % BLOCK :][:length]

    def written(self, offset, data):
        blocks, first, end = dict(self.blocks), offset // BLOCK, offset + len(data)
        head = blocks.get(first, ZEROS)[: offset % BLOCK]
        whole = head + data + (blocks.get(end // BLOCK, ZEROS)[end % BLOCK :] if end % BLOCK else b"")
        for index in range(len(whole) // BLOCK):
            blocks[first + index] = whole[index * BLOCK : (index + 1) * BLOCK]
            if blocks[first + index] == ZEROS:
                del blocks[first + index]
        return self._replace(size=max(self.size, end), blocks=blocks)

    def zeroed(self, start, stop):
        blocks = {}
        for number, block in self.blocks.items():
            low, high = (min(BLOCK, max(0, bound - number * BLOCK)) for bound in (start, stop))
            if low < high:
                block = block[:low] + bytes(high - low) + block[high:]
            if block != ZEROS:
                blocks[number] = block
        return self._replace(blocks=blocks)

    def truncated(self, size):
        return self.zeroed(size, self.size)._replace(size=size)

    def copied_into(self, offset, source, source_offset, length):
        node = self.zeroed(offset, offset + length)
        for number in source.blocks:
            low, high = max(source_offset, number * BLOCK), min(source_offset + length, (number + 1) * BLOCK)
            if low < high:
                node = node.written(offset + low - source_offset, source.read(low, high - low))
        return node._replace(size=max(self.size, offset + length))


class History:
    """The states of one mount: for each sequence number, the nodes by inode number, less the root."""

    def __init__(self, sequence, state):
        self.first = sequence
        self._states = [state]
        self._times = [trio.current_time() - PROMISED_SECONDS]
        self.synced = self.closed = self.published = sequence
        # When a commit may first have had to wait for a disk, and when it must have caught up.
        self._held_up = (0, 0)

    @property
    def last(self):
        return self.first + len(self._states) - 1

    @property
    def now(self):
        return self._states[-1]

    def continued(self, sequence):
        """Returns the history of a mount that has recovered this prefix. A bucket may still hold a shorter one."""
        history = History(self.first, None)
        history._states = self._states[: sequence - self.first + 1]
        history._times = [trio.current_time()] * len(history._states)
        history.synced = history.closed = min(self.synced, sequence)
        history.published = min(self.published, sequence)
        return history

    def at(self, sequence):
        return self._states[sequence - self.first]

    def since(self, sequence):
        return self._states[sequence - self.first :]

    def append(self):
        self._states.append(self.now)
        self._times.append(trio.current_time())

    def change(self, nodes):
        """Gives the newest operation its effect. None removes a node."""
        self._states[-1] = {number: node for number, node in {**self.now, **nodes}.items() if node}

    @contextlib.contextmanager
    def without_timed_commits(self):
        """While a disk gives no answer, and for a while after, only what was synced is promised."""
        self._held_up = (self._aging_time(), math.inf)
        try:
            yield
        finally:
            self._held_up = (self._held_up[0], trio.current_time() + 2 * PROMISED_SECONDS)

    def _aging_time(self):
        return self._held_up[0] if trio.current_time() < self._held_up[1] else trio.current_time()

    def promised_after_power_cut(self):
        aged = bisect.bisect_right(self._times, self._aging_time() - PROMISED_SECONDS) - 1
        return max(self.synced, self.first + aged)

    def promised_after_kill(self):
        return max(self.closed, self.promised_after_power_cut())
