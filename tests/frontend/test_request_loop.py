"""The request loop and its reader threads on a real read path, with a socket in place of the kernel's device."""

import contextlib
import os
import select
import socket
import struct
import threading
import time
from unittest import mock

import numpy as np
import pytest
import trio

from engine.counters import Counters
from engine.datapath.lun import Lun
from engine.encoding import blocks as kernel
from engine.encoding.block_words import ZSTD
from engine.encoding.frames import Frames
from engine.errors import Stopped
from engine.mapping.entries import LOST, PAGE, Map
from engine.reading.block_cache import BlockCache
from engine.reading.read import ReadPath
from engine.reading.views import Views
from lsfs.fuse import protocol
from lsfs.fuse.request_loop import RequestLoop
from tests.engine.rig import BLOCK, compressible
from tests.mount.site import wait_for

COUNT, NODE = 150, 2
CONTENT = compressible(COUNT)
TREE_PAGE, PLACES_PAGE = 100, 200


def extent(number):
    """The read that asks for a block. Most want little, so that all replies fit the socket."""
    return (number * BLOCK + 20 * number, 1 + number) if number % 50 else (number * BLOCK, BLOCK)


class Files:
    """One LUN, whose groups lie in a real file that is segment 0."""

    write_nowait = small_writes = open_luns = None

    def __init__(self, file):
        blocks, slots = np.frombuffer(CONTENT, np.uint8).reshape(-1, BLOCK), np.arange(COUNT)
        patterns, checksums, pairs, places, lengths = np.empty((5, COUNT), np.int64)
        kernel.classify(blocks, slots, patterns, np.empty((COUNT, 4), np.int64), checksums, pairs)
        breaks, out = (slots % 10 < 2).view(np.uint8), np.zeros(COUNT * BLOCK, np.uint8)
        kernel.pack(blocks, slots, pairs, breaks, ZSTD, ZSTD, out, 0, places, lengths)
        file.write(out)
        os.fsync(file.fileno())
        self.descriptor, self.counters, self.by_engine, self.cold = file.fileno(), Counters(), [], set()
        self.cells = np.zeros((2, 512), np.int64)
        self.leaf, self.places, self.seals = self.cells[0], self.cells[1, 0::2], self.cells[1, 1::2]
        self.leaf[:COUNT], self.places[:COUNT], self.seals[:COUNT] = (
            1 << 60 | slots,
            places,
            checksums << 16 | lengths,
        )
        frames = Frames(self.cells, bytearray(2))
        for frame, page in enumerate((TREE_PAGE, PLACES_PAGE)):
            frames.put(page, frame, self.cells[frame])
        self.views, slot, flag = Views(frames), np.zeros((1, BLOCK), np.uint8), np.zeros(1, np.bool_)
        self.read_path = ReadPath(
            self.views, BlockCache(slot[:0]), slot, flag, TREE_PAGE, PLACES_PAGE, self.locate, self.counters
        )

    def locate(self, segment):
        return None if segment else ([self.descriptor], 0, len(CONTENT))

    def commit_nowait(self, node, durable):
        assert durable
        self.commit()

    def show(self, node):
        self.views.show(Lun(node, len(CONTENT), map=Map(PAGE)))

    def read_nowait(self, node, offset, size):
        if offset // BLOCK in self.cold:
            raise trio.WouldBlock
        self.by_engine.append(offset // BLOCK)
        return CONTENT[offset : offset + size]


class Rig:
    def __init__(self, file, kernel_end, device):
        self.files, self.kernel_end, self.threads, self.left, self.answers = (
            Files(file),
            kernel_end,
            [],
            [],
            [],
        )
        device.setblocking(False)
        kernel_end.setblocking(False)
        self.loop = RequestLoop(device.fileno(), self.files, memoryview(bytearray(8192)))
        self.loop.use_pool(self.files, self.start_thread, lambda: None)

    def start_thread(self, function, *arguments):
        self.threads.append(threading.Thread(target=function, args=arguments, daemon=True))
        self.threads[-1].start()

    def ask(self, numbers, opcode=protocol.READ):
        for number in numbers:
            header = protocol.IN_HEADER.pack(80, opcode, number, NODE)
            self.kernel_end.send(header.ljust(40, b"\0") + struct.pack("=QQI20x", 0, *extent(number)))

    def sync(self, numbers):
        for number in numbers:
            self.kernel_end.send(protocol.IN_HEADER.pack(56, protocol.FSYNC, number, NODE).ljust(56, b"\0"))

    def serve(self):
        """Runs the loop until nothing waits, and notes the requests that it leaves to the caller."""
        while length := self.loop.run(time.monotonic_ns() + 10**10, False):
            number = protocol.IN_HEADER.unpack_from(self.loop.request)[2]
            assert length == 80 and protocol.IO_IN.unpack_from(self.loop.request, 40)[1:3] == extent(number)
            self.left.append(number)

    def answered(self):
        with contextlib.suppress(BlockingIOError):
            while reply := self.kernel_end.recv(8192):
                length, error, number = protocol.OUT_HEADER.unpack_from(reply)
                offset, size = extent(number)
                assert (length, error, reply[16:]) == (len(reply), 0, CONTENT[offset : offset + size])
                self.answers.append(number)
        return sorted(self.answers)

    def serve_until(self, count):
        wait_for(lambda: self.serve() or len(self.answered()) + len(self.left) >= count, 20)


@pytest.fixture
def rig(tmp_path):
    kernel_end, device = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with kernel_end, device, (tmp_path / "groups").open("w+b", buffering=0) as file:
        rig = Rig(file, kernel_end, device)
        yield rig
        rig.loop.threads.stop()
        for thread in rig.threads:
            thread.join(10)
        assert rig.loop.threads.is_idle and not any(thread.is_alive() for thread in rig.threads)


@pytest.mark.parametrize("cold", [False, True])
def test_each_read_is_answered_and_counted_once_without_the_engine(rig, cold):
    if cold:
        os.posix_fadvise(rig.files.descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    rig.ask(range(COUNT))
    rig.serve_until(COUNT)
    assert (rig.answered(), rig.left, rig.files.by_engine) == (list(range(COUNT)), [], [])
    rig.files.read_path.count()
    counters, wanted = rig.files.counters, sum(extent(number)[1] for number in range(COUNT))
    assert (counters.client_reads, counters.client_bytes_read, counters.blocks_verified) == (
        COUNT,
        wanted,
        COUNT,
    )
    assert sum(rig.loop.reads.summary()["buckets"]) == COUNT


def test_a_read_that_finds_other_bytes_or_none_goes_to_the_engine(rig):
    files = rig.files
    files.seals[[3, 70, 71, 149]] ^= 1 << 20
    files.places[[5, 80]] += 1 << 8
    files.places[[6, 90]] += 1 << 40
    files.leaf[[7, 91]] = LOST
    files.leaf[8] += 1000
    files.cold = {5, 71, 91, 149}
    rig.ask(range(COUNT))
    rig.serve_until(COUNT)
    assert sorted(rig.left) == sorted(files.cold)
    assert {3, 6, 7, 8, 70, 80, 90} <= set(files.by_engine)
    assert rig.answered() == sorted(set(range(COUNT)) - files.cold)


def test_while_the_loop_is_away_a_thread_answers_reads_and_keeps_other_requests_for_it(rig):
    def is_answered_unattended(number):
        rig.ask([0])
        rig.serve()
        rig.ask([number], protocol.LSEEK)
        rig.ask([number + 1])
        time.sleep(0.05)
        return number + 1 in rig.answered()

    # An invitation lapses if the thread is slow to get a core.
    number = next(number for number in range(1, 100, 2) if is_answered_unattended(number))
    rig.serve()
    assert rig.left == list(range(1, number + 1, 2))


def test_a_read_of_a_withdrawn_view_is_answered_from_the_map_as_it_is_when_shown_again(rig):
    rig.ask([1])
    rig.serve_until(1)
    assert rig.files.views.withdraw(NODE)
    entry, rig.files.leaf[2] = rig.files.leaf[2], 0
    rig.ask([2])
    time.sleep(0.05)
    assert rig.answered() == [1]
    rig.files.leaf[2] = entry
    rig.serve_until(2)
    assert (rig.answered(), rig.files.by_engine) == ([1, 2], [])


def test_syncs_that_arrive_together_share_a_commit_and_none_is_answered_before_it(rig):
    replies = []
    rig.files.commit = lambda: replies.append(select.select([rig.kernel_end], [], [], 0)[0])
    rig.sync(range(20))
    rig.serve()
    assert replies[0] == [] and len(replies) < 10
    assert [protocol.OUT_HEADER.unpack(rig.kernel_end.recv(99)) for _ in range(20)] == [
        (16, 0, n) for n in range(20)
    ]


@pytest.mark.parametrize("error", [trio.WouldBlock, Stopped])
def test_each_sync_of_a_commit_that_cannot_be_done_at_once_is_left_to_the_caller(rig, error):
    rig.files.commit, left = mock.Mock(side_effect=error), []
    rig.sync(range(5))
    for _ in range(5):
        with contextlib.suppress(Stopped):
            assert rig.loop.run(time.monotonic_ns() + 10**10, False) == 56
        left.append(protocol.IN_HEADER.unpack_from(rig.loop.request)[2])
    assert sorted(left) == list(range(5)) and rig.answered() == []
