"""Requests that this machine's kernel never sends, put to the channel by a socket that stands in for it."""

import contextlib
import errno
import itertools
import mmap
import os
import random
import socket
import stat
import struct
from pathlib import Path

import pytest
import trio

from lsfs.control.creation import create_on_members
from lsfs.control.ownership import Opening, opened
from lsfs.fuse import protocol
from lsfs.fuse.channel import Channel
from lsfs.fuse.filesystem import FileSystem
from lsfs.fuse.writeback import Writeback
from lsfs.mounts import Mount
from tests.mount.files import GIB, KIB, MIB

ROOT, SETXATTR, SET_SIZE = 1, 21, 1 << 3
UNANSWERED = (protocol.FORGET, protocol.BATCH_FORGET, protocol.INTERRUPT)
# The arguments of each request as linux/fuse.h has them, and how many names follow.
LAYOUTS = {
    **dict.fromkeys((1, 10, 11), ("", 1)),
    **dict.fromkeys((2, 36), ("Q", 0)),
    **dict.fromkeys((3, 20, 30), ("QII", 0)),
    **dict.fromkeys((5, 17, 38), ("", 0)),
    **dict.fromkeys((8, 35), ("IIII", 1)),
    **dict.fromkeys((14, 27), ("II", 0)),
    **dict.fromkeys((15, 16, 28, 44), ("QQIIQII", 0)),
    **dict.fromkeys((18, 25, 29), ("QIIQ", 0)),
    4: ("IIQQQQQQIIIIIIII", 0),
    6: ("", 2),
    9: ("II", 1),
    12: ("Q", 2),
    13: ("Q", 1),
    26: ("IIII", 0),
    42: ("IIQQQQ", 0),
    43: ("QQQII", 0),
    45: ("QII", 2),
    46: ("QQII", 0),
    47: ("QQQQQQQ", 0),
}
NAMES = [b"a", b"b", b"c", b"d", b"", b".", b"..", b"a/b", b"\xff", b"n" * 255, b"n" * 256, b"n" * 4095]


class Kernel:
    def __init__(self, end):
        self._end, self._uniques = end, itertools.count(2, 2)

    async def send(self, opcode, node, body):
        unique = next(self._uniques)
        await self._end.send(struct.pack("=IIQQ16x", 40 + len(body), opcode, unique, node) + body)
        return unique

    async def receive(self):
        reply = await self._end.recv(2 * MIB)
        length, error, unique = protocol.OUT_HEADER.unpack_from(reply)
        assert length == len(reply) and -512 < error <= 0
        return unique, -error, reply[16:]

    async def ask(self, opcode, node, body=b""):
        unique = await self.send(opcode, node, body)
        if opcode in UNANSWERED:
            return 0, b""
        answered, *reply = await self.receive()
        assert answered == unique
        return reply

    async def create(self, name, size=0):
        arguments = struct.pack("=II8x", os.O_RDWR, stat.S_IFREG | 0o644)
        error, entry = await self.ask(protocol.CREATE, ROOT, arguments + name + b"\0")
        assert error == 0
        (node,) = struct.unpack_from("=Q", entry)
        assert (await self.ask(protocol.SETATTR, node, struct.pack("=I12xQ64x", SET_SIZE, size)))[0] == 0
        return node


@contextlib.asynccontextmanager
async def serving(directory):
    ours, device = socket.socketpair(type=socket.SOCK_SEQPACKET)
    await create_on_members(directory, 256 * MIB, compression="lz4")
    writeback = Writeback(Mount(directory / "unmounted", "fuse.lsfs", directory, Path("/"), 0))
    with device, trio.socket.from_stdlib_socket(ours) as end:
        async with opened(directory, Opening(64 * MIB, False)) as pool, trio.open_nursery() as nursery:
            nursery.start_soon(Channel(device.fileno(), FileSystem(pool, writeback)).run)
            kernel = Kernel(end)
            error, kernel.init_reply = await kernel.ask(
                protocol.INIT, 0, struct.pack("=IIII48x", 7, 31, MIB, (1 << 23) - 1)
            )
            assert error == 0
            yield kernel
            await writeback.close()
            nursery.cancel_scope.cancel()


async def test_a_copy_of_more_than_4_gib_is_cut_to_what_the_reply_can_count(tmp_path):
    async with serving(tmp_path) as kernel:
        source, target = await kernel.create(b"source", 5 * GIB), await kernel.create(b"target")
        arguments = struct.pack("=7Q", 0, 0, target, 0, 0, 5 * GIB, 0)
        reply = await kernel.ask(protocol.COPY_FILE_RANGE, source, arguments)
        assert reply == [0, struct.pack("=I4x", 4 * GIB - 4096)]


@pytest.mark.parametrize("page_bytes", [4 * KIB, 16 * KIB, 64 * KIB])
async def test_the_kernel_is_told_to_send_at_most_a_mebibyte(tmp_path, monkeypatch, page_bytes):
    monkeypatch.setattr(mmap, "PAGESIZE", page_bytes)
    async with serving(tmp_path) as kernel:
        max_write, max_pages = struct.unpack_from("=20xI4xH", kernel.init_reply)
        assert max_write == max_pages * page_bytes == MIB


@pytest.mark.parametrize(
    ("opcode", "code"), [(SETXATTR, errno.ENOSYS), (protocol.LOOKUP, errno.ENAMETOOLONG)]
)
async def test_many_long_requests_at_once_are_each_refused(tmp_path, opcode, code):
    async with serving(tmp_path) as kernel:
        body = struct.pack("=II", 64 * KIB, 0) * (opcode == SETXATTR) + b"user.a\0" + bytes(64 * KIB)
        sent = [await kernel.send(opcode, ROOT, body) for _ in range(32)]
        assert [await kernel.receive() for _ in sent] == [(unique, code, b"") for unique in sent]


def odd_number(choose, code):
    bits = 8 * struct.calcsize(code)
    edge = choose.choice([1 << 12, 1 << 15, 1 << 32, 1 << 50, 1 << 63, 1 << 64]) + choose.randint(-1, 1)
    usual = choose.choice([0, choose.randrange(8), choose.randrange(20), choose.randrange(1 << 16)])
    return choose.choice([usual, usual, edge, choose.getrandbits(bits)]) % (1 << bits)


def odd_request(choose):
    opcode = choose.choice(list(LAYOUTS)) if choose.random() < 0.95 else choose.randrange(70)
    layout, name_count = LAYOUTS.get(opcode, ("QQ", 1))
    numbers = [odd_number(choose, code) for code in layout]
    if opcode == protocol.COPY_FILE_RANGE and (numbers[1] | numbers[4]) % 4096:
        # An unaligned copy moves every byte, and gigabytes of it would only be slow.
        numbers[5] %= MIB
    if opcode == protocol.READ and numbers[2] <= MIB:
        # Unlike the kernel's device, a socket takes no reply that is longer than its buffer.
        numbers[2] %= 64 * KIB
    body = struct.pack(f"={layout}", *numbers)
    body += b"".join(choose.choice(NAMES) + b"\0" for _ in range(name_count))
    if opcode == protocol.WRITE:
        body += choose.randbytes(numbers[2] % (64 * KIB))
    if choose.random() < 0.1:
        body = body[: choose.randint(0, len(body))] + choose.randbytes(choose.choice([0, 0, 3, 9000]))
    node = choose.choice([ROOT, choose.randrange(8), choose.randrange(8), odd_number(choose, "Q")])
    return opcode, node, body


@pytest.mark.parametrize("seed", range(3))
async def test_every_odd_request_is_answered_and_the_pool_stays_sound(site, seed):
    choose, served = random.Random(seed), set()
    async with serving(site / "pool") as kernel:
        for name in NAMES[:3]:
            await kernel.create(name, 100 * KIB)
        for _ in range(3000):
            request = odd_request(choose)
            if (await kernel.ask(*request))[0] == 0:
                served.add(request[0])
        assert {protocol.READ, protocol.WRITE, protocol.SETATTR, protocol.CREATE} <= served
        await kernel.create(b"still writable")
    assert site.json("check", "pool")["problems"] == []
