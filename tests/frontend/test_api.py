"""The Python API, from plain code and from trio."""

import errno
import io
import os
import shutil
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import trio

import lsfs
from engine.datapath import write_log
from engine.maintenance import upkeep
from engine.storage.ring import Ring
from tests.mount.files import GIB, KIB, MIB, fails_with, noise


@pytest.fixture
def pool(site):
    with lsfs.create_pool(site / "pool", "256M", memory="64M") as pool:
        yield pool


def test_every_public_name_is_there_and_documented():
    assert [name for name in lsfs.__all__ if not getattr(lsfs, name).__doc__] == []
    assert set(lsfs.__all__) <= set(dir(lsfs))


def test_a_lun_is_a_binary_file_that_survives_a_reopening(site, pool):
    pool.mkdir("vms")
    with pool.open("vms/disk", "w+b") as lun:
        shutil.copyfileobj(io.BytesIO(noise(5 * MIB + 1)), lun)
        lun.discard(4 * KIB, 8 * KIB)
        assert (lun.tell(), lun.seek(0, os.SEEK_HOLE)) == (5 * MIB + 1, 4 * KIB)
        assert (lun.truncate(GIB), lun.seek(-1, os.SEEK_END), lun.read(9), lun.read()) == (
            GIB,
            GIB - 1,
            b"\0",
            b"",
        )
        lun.sync()
    pool.close()
    data = noise(5 * MIB + 1)
    with lsfs.open_pool(site / "pool", read_only=True) as again, again.open("vms/disk") as lun:
        assert lun.read(len(data)) == data[: 4 * KIB] + bytes(8 * KIB) + data[12 * KIB :]
        with fails_with(errno.EROFS):
            again.open("new", "wb")


def test_the_standard_library_takes_a_lun_for_a_file(pool):
    with pool.open("archive", "wb") as lun, tarfile.open(fileobj=lun, mode="w") as archive:
        archive.add(__file__, "test")
    with io.BufferedReader(pool.open("archive")) as lun, tarfile.open(fileobj=lun) as archive:
        assert archive.getnames() == ["test"]


def test_snapshot_clone_rollback_and_remove(pool):
    with pool.open("lun", "xb") as lun:
        lun.write(b"old")
        assert pool.snapshot("lun", name="one") == ["lun@one"]
        lun.write(b" and new")
        with fails_with(errno.EBUSY):
            pool.rollback("lun", "lun@one")
    pool.clone("lun", "clone")
    pool.rollback("lun", "lun@one")
    pool.remove("lun@one")
    assert {entry["path"]: pool.open(entry["path"]).read() for entry in pool.files()} == {
        "clone": b"old and new",
        "lun": b"old",
    }
    assert pool.status()["luns"] == 2


def test_mistakes_raise_errors_with_an_errno(site, pool):
    pool.open("lun", "wb").close()
    pool.snapshot("lun", name="one")
    for code, call, *arguments in (
        (errno.ENOENT, pool.open, "missing"),
        (errno.ENOENT, pool.remove, "missing"),
        (errno.EEXIST, pool.open, "lun", "xb"),
        (errno.EPERM, pool.open, "lun@one", "r+b"),
        (errno.ENOTDIR, pool.open, "lun/inner", "wb"),
        (errno.ENAMETOOLONG, pool.open, "n" * 256, "wb"),
        (errno.EINVAL, pool.open, "a\0b", "wb"),
        (errno.EINVAL, pool.mkdir, ".."),
        (errno.EINVAL, pool.snapshot),
        (errno.ENOENT, lsfs.open_pool, site / "missing"),
        (errno.EINVAL, lsfs.create_pool, site / "new", "1M"),
    ):
        with pytest.raises(lsfs.Error) as caught:
            call(*arguments)
        assert caught.value.errno == code, arguments
    with pytest.raises(io.UnsupportedOperation):
        pool.open("lun").write(b"x")
    lun = pool.open("lun")
    pool.close()
    with fails_with(errno.EBADF):
        lun.readinto(bytearray(1))


def test_threads_share_a_pool(pool):
    def round_trip(seed):
        with pool.open(str(seed), "w+b") as lun:
            lun.write(noise(2 * MIB, seed))
            lun.seek(0)
            return lun.read() == noise(2 * MIB, seed)

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(round_trip, range(8)))


@pytest.mark.parametrize(
    "ending", ["", "lun.close(); os._exit(0)"], ids=["never closes", "dies after a close"]
)
def test_a_program_that_ends_abruptly_keeps_its_data(site, ending):
    script = f"""import lsfs, os
lun = lsfs.create_pool("pool", "256M").open("lun", "wb")
lun.write(b"kept")
{ending}"""
    assert site.run(sys.executable, "-c", script).stderr == ""
    with lsfs.open_pool(site / "pool") as pool:
        assert pool.open("lun").read() == b"kept"


async def test_trio_tasks_use_a_pool_at_once(site):
    async def store(name):
        async with await pool.open(name, "wb") as lun:
            await lun.write(noise(MIB, name))
            await lun.discard(0, 4 * KIB)
            await lun.sync()

    async with await lsfs.create_pool_async(site / "pool", "256M") as pool:
        async with trio.open_nursery() as nursery:
            for name in "abc":
                nursery.start_soon(store, name)
        await pool.clone((await pool.snapshot("a", "b", name="one"))[0], "d")
    async with await lsfs.open_pool_async(site / "pool") as pool, await pool.open("d") as lun:
        assert await lun.read() == bytes(4 * KIB) + noise(MIB, "a")[4 * KIB :]
        assert (await pool.status())["snapshots"] == 2


async def test_a_cancelled_task_still_closes_its_pool(site):
    with trio.CancelScope() as scope:
        async with await lsfs.create_pool_async(site / "pool", "256M") as pool:
            await pool.open("lun", "wb")
            scope.cancel()
    async with await lsfs.open_pool_async(site / "pool") as pool:
        assert [entry["path"] for entry in await pool.files()] == ["lun"]


@pytest.mark.parametrize("step", ["encoding", "appending"])
def test_the_next_sync_stores_what_the_write_log_dropped_for_want_of_memory(site, monkeypatch, step):
    # A timed commit could otherwise meet the error first, or store the data by itself.
    monkeypatch.setattr(upkeep, "TICK_SECONDS", 3600)
    with lsfs.create_pool(site / "pool", "256M", memory="64M") as pool, pool.open("lun", "wb") as lun:
        lun.sync()
        if step == "encoding":
            with mock.patch.object(write_log, "encode_operation", side_effect=MemoryError) as encode:
                lun.truncate(8 * KIB)
            lun.write(noise(8 * KIB))
            assert encode.called
        else:
            lun.write(noise(8 * KIB))
            with mock.patch.object(Ring, "append", side_effect=MemoryError), pytest.raises(MemoryError):
                lun.sync()
        lun.sync()
        # The copy is what a process that died now would leave.
        (site / "copy").mkdir()
        subprocess.run(["cp", "--sparse=always", site / "pool" / "member0", site / "copy"], check=True)
    with lsfs.open_pool(site / "copy") as pool, pool.open("lun") as lun:
        assert lun.read() == noise(8 * KIB)
