"""The pump on a socket that stands in for the kernel's device."""

import os
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from lsfs.fuse import protocol
from lsfs.fuse.pump import Pump

COUNT = 150


def content(node, offset, size):
    return bytes([offset]) * size


def size_of(unique):
    return 4097 if unique == 100 else unique


@pytest.fixture
def backlog(monkeypatch):
    """A pump with many reads waiting, and the kernel's end."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    kernel, device = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with kernel, device:
        device.setblocking(False)
        kernel.setblocking(False)
        for unique in range(COUNT):
            header = protocol.IN_HEADER.pack(80, protocol.READ, unique, 2).ljust(
                protocol.IN_HEADER_BYTES, b"\0"
            )
            kernel.send(header + struct.pack("=QQI20x", 0, unique, size_of(unique)))
        file_system = SimpleNamespace(read_nowait=content, write_nowait=None, commit_nowait=None)
        yield Pump(device.fileno(), file_system, memoryview(bytearray(8192))), kernel


def serve(pump):
    assert pump.run(time.monotonic_ns() + 10**10, False) == 0


def answered(kernel):
    order = []
    for _ in range(COUNT):
        reply = kernel.recv(8192)
        length, error, unique = protocol.OUT_HEADER.unpack_from(reply)
        assert (length, error, reply[16:]) == (len(reply), 0, content(2, unique, size_of(unique)))
        order.append(unique)
    assert sorted(order) == list(range(COUNT))
    return order


def test_replies_that_the_courier_has_not_taken_are_sent_before_the_pump_rests(backlog):
    pump, kernel = backlog
    serve(pump)
    order = answered(kernel)
    assert order[:60] == list(range(60))
    assert order != sorted(order)


def test_each_read_is_answered_once_beside_a_courier_which_ends_when_dismissed(backlog):
    pump, kernel = backlog
    with ThreadPoolExecutor() as threads:
        courier = threads.submit(pump.run_courier)
        try:
            serve(pump)
        finally:
            pump.dismiss_courier()
        courier.result(10)
    answered(kernel)
    with pytest.raises(BlockingIOError):
        kernel.recv(1)
