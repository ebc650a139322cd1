"""Finding and making members in a directory, with devices that are late or fail their reads."""

import errno
import time

import pytest
import trio

from engine.errors import Refused
from engine.pool.creating import create_pool
from engine.pool.directory import new_member, open_members
from engine.settings import MIB
from engine.storage.device import FileDevice


@pytest.fixture
async def pool(tmp_path):
    (tmp_path / "pool").mkdir()
    await create_pool(tmp_path / "pool", 128 * MIB, [tmp_path / "a", tmp_path / "b"], 1, "none", False)
    return tmp_path / "pool"


async def opened_count(pool, read_only):
    devices, _ = await open_members(pool, read_only)
    for device in devices:
        device.close()
    return len(devices)


@pytest.mark.parametrize(("late", "read_only"), [("b", False), ("ab", False), ("ab", True)])
async def test_members_that_appear_some_seconds_late_are_waited_for(
    pool, tmp_path, late, read_only, autojump_clock, nursery
):
    async def appear():
        await trio.sleep(6)
        for name in late:
            (tmp_path / f"{name}.away").rename(tmp_path / name)

    for name in late:
        (tmp_path / name).rename(tmp_path / f"{name}.away")
    nursery.start_soon(appear)
    assert await opened_count(pool, read_only) == 2


async def test_a_reader_does_not_wait_for_a_member_that_it_can_do_without(pool, tmp_path, autojump_clock):
    (tmp_path / "b").unlink()
    start = trio.current_time()
    assert await opened_count(pool, read_only=True) == 1
    assert trio.current_time() == start


@pytest.mark.parametrize(("failures", "cause"), [(5, "holds an lsfs pool"), (1000, "cannot read it")])
async def test_a_device_that_fails_its_reads_is_not_taken_for_blank(
    pool, tmp_path, monkeypatch, failures, cause
):
    read, remaining = FileDevice.read, iter(range(failures))

    def faltering_read(device, offset, length):
        if next(remaining, None) is not None:
            raise OSError(errno.EIO, "Input/output error")
        return read(device, offset, length)

    monkeypatch.setattr(FileDevice, "read", faltering_read)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    with pytest.raises(Refused, match=cause), new_member(pool, tmp_path / "a", None, force=False):
        pass
