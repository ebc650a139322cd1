"""What NBD clients can do with an export, and what they cannot reach."""

import json
import os
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.mount.exporting import Export

MIB = 1 << 20


@pytest.fixture
def export(shared_mount, folder):
    with Export(shared_mount.site, folder) as export:
        yield export


def make_lun(path, size=4 * MIB):
    path.touch()
    os.truncate(path, size)
    return path


def described(export, name):
    return json.loads(export.site.run("nbdinfo", "--json", export.uri(name)).stdout)["exports"][0]


def listed(export):
    report = json.loads(export.site.run("nbdinfo", "--list", "--json", export.uri()).stdout)
    return [each["export-name"] for each in report["exports"]]


def size_served(export, name):
    """Returns None if the export is refused."""
    result = export.site.run("nbdinfo", "--size", export.uri(name), code=None)
    return None if result.returncode else int(result.stdout)


def test_copies_over_several_connections_keep_every_byte(export, folder):
    site, data = export.site, random.Random(1).randbytes(5 * MIB) + bytes(3 * MIB) + b"an odd end"
    (site / "source").write_bytes(data)
    (folder / "lun").write_bytes(b"\xff" * len(data))
    offered = described(export, "lun")
    assert all(offered[f"can_{each}"] for each in ("flush", "fua", "trim", "zero", "fast_zero", "multi_conn"))
    assert not offered["is_read_only"] and offered["export-size"] == len(data)
    site.run("nbdcopy", "--connections=4", "--threads=4", "--flush", "source", export.uri("lun"))
    assert (folder / "lun").read_bytes() == data
    site.run("nbdcopy", "--connections=4", "--threads=4", export.uri("lun"), "back")
    assert (site / "back").read_bytes() == data
    site.run("qemu-img", "compare", "-f", "raw", "-F", "raw", export.uri("lun"), "source")


def test_fio_reads_back_what_it_wrote_in_parallel(export, folder):
    make_lun(folder / "lun", 16 * MIB)
    load = ["--rw=randwrite", "--bsrange=512-64k", "--iodepth=16", "--verify=crc32c", "--verify_fatal=1"]
    export.site.run("fio", "--name=nbd", "--thread", "--ioengine=nbd", f"--uri={export.uri('lun')}", *load)
    assert (folder / "lun").stat().st_blocks * 512 > 8 * MIB


def test_clients_and_local_programs_see_each_others_writes(export, folder):
    with open(make_lun(folder / "lun", 40 * MIB), "r+b", buffering=0) as local:
        os.pwrite(local.fileno(), b"\x05" * 4096, MIB)
        extents = export.site.run("nbdinfo", "--map", "--json", export.uri("lun")).stdout
        assert any(
            e["type"] == 0 and e["offset"] <= MIB < e["offset"] + e["length"] for e in json.loads(extents)
        )
        export.qemu_io("lun", "read -P 5 1M 4k", f"write -P 6 {MIB + 1} 3", "write -P 7 4M 32M")
        assert os.pread(local.fileno(), 5, MIB) == b"\x05\x06\x06\x06\x05"
        assert os.pread(local.fileno(), 32 * MIB, 4 * MIB) == b"\x07" * (32 * MIB)


def test_trim_and_zero_make_holes_that_extents_show(export, folder):
    lun = make_lun(folder / "lun", 8 * MIB)
    export.qemu_io(
        "lun", "write -P 1 0 5M", "discard 1M 1M", "write -z 3M 1M", "write -z 5 7", options=["-d", "unmap"]
    )
    model = bytearray(b"\x01" * MIB + bytes(MIB)) * 3 + bytes(2 * MIB)
    model[5:12] = bytes(7)
    assert lun.read_bytes() == model
    data = [(0, MIB), (2 * MIB, MIB), (4 * MIB, MIB)]
    found = json.loads(export.site.run("nbdinfo", "--map", "--json", export.uri("lun")).stdout)
    assert [(each["offset"], each["length"]) for each in found if each["type"] != 3] == data
    found = json.loads(
        export.site.run("qemu-img", "map", "-f", "raw", "--output=json", export.uri("lun")).stdout
    )
    assert [(each["start"], each["length"]) for each in found if each["data"]] == data


def test_flush_and_fua_commit_and_plain_writes_do_not(export, folder, shared_mount):
    make_lun(folder / "lun")

    def commits_for(*commands):
        before = shared_mount.status()["counters"]["commits"]
        export.qemu_io("lun", *(each.format(n=n) for n in range(1, 41) for each in commands))
        return shared_mount.status()["counters"]["commits"] - before

    assert commits_for("write -P {n} 0 4k") < 20
    assert commits_for("write -P {n} 0 4k", "flush") >= 40
    assert commits_for("write -f -P {n} 0 4k") >= 40
    assert commits_for("write -P {n} 0 4k", "write -z -f 0 4k") >= 40


def test_a_full_pool_is_reported_as_no_space(host):
    mount = host.new_mount(size="256M")
    make_lun(mount / "lun", 1 << 30)
    with Export(host, mount.point) as export:
        job = ["--name=fill", "--thread", "--ioengine=nbd", "--rw=write", "--bs=4M", "--refill_buffers"]
        result = host.run("fio", *job, f"--uri={export.uri('lun')}", code=None)
        assert result.returncode and "No space left" in result.stdout + result.stderr
        assert "cannot write 'lun': No space left" in export.log()


def test_new_luns_and_snapshots_appear_and_snapshots_are_read_only(export, folder):
    assert listed(export) == []
    (folder / "lun").write_bytes(b"\x09" * 4096)
    export.site.lsfs("snapshot", folder / "lun", "--name", "one")
    assert listed(export) == ["lun", "lun@one"]
    assert described(export, "lun@one")["is_read_only"]
    export.qemu_io("lun", "write -P 1 0 4k")
    export.qemu_io("lun@one", "write -P 1 0 4k", code=1)
    export.qemu_io("lun@one", "read -P 9 0 4k", options=["-r"])
    (folder / "lun").unlink()
    assert listed(export) == ["lun@one"]


def test_a_read_only_export_takes_no_writes(shared_mount, folder):
    lun = make_lun(folder / "lun")
    with Export(shared_mount.site, folder, "--read-only") as export:
        assert described(export, "lun")["is_read_only"]
        export.qemu_io("lun", "write -P 1 0 4k", code=1)
    assert not any(lun.read_bytes())


def test_only_regular_files_in_the_directory_are_served(export, folder):
    outside = make_lun(export.site / "outside")
    sibling = make_lun(folder.parent / "sibling")
    (folder / "sub").mkdir()
    make_lun(folder / "sub/lun")
    make_lun(folder / "lun")
    for name, target in {"absolute": outside, "relative": "../sibling", "inner": "lun", "up": ".."}.items():
        (folder / name).symlink_to(target)
    os.mkfifo(folder / "fifo")
    with socket.socket(socket.AF_UNIX) as listener:
        directory = os.open(folder, os.O_PATH)
        listener.bind(f"/proc/self/fd/{directory}/socket")
        os.close(directory)
    names = ["absolute", "relative", "inner", "up/sibling", "../sibling", str(sibling), str(outside), "sub"]
    names += ["sub/lun", "fifo", "socket", "", ".", "..", "missing", "x" * 300, "forged\nline\x1b"]
    assert [name for name in names if size_served(export, name) is not None] == []
    assert listed(export) == ["lun"] and size_served(export, "lun") == 4 * MIB
    assert "no LUN or snapshot called 'forged?line?'" in export.log()


def test_a_file_mounted_over_a_name_is_not_served(export, folder):
    export.site.run("mount", "--bind", make_lun(export.site / "foreign"), make_lun(folder / "lun"))
    try:
        assert size_served(export, "lun") is None
    finally:
        export.site.run("umount", folder / "lun")


def test_a_link_swapped_in_during_a_connection_is_not_followed(export, folder):
    outside, done = make_lun(export.site / "outside"), threading.Event()
    make_lun(folder / "file", MIB)
    (folder / "link").symlink_to(outside)

    def swap():
        while not done.is_set():
            for name in ("file", "link"):
                os.rename(folder / name, folder / "lun")
                os.rename(folder / "lun", folder / name)

    with ThreadPoolExecutor(1) as thread:
        swapping = thread.submit(swap)
        try:
            sizes = [size_served(export, name) for name in ("lun", "file", "link") * 30]
        finally:
            done.set()
        swapping.result()
    assert set(sizes) == {None, MIB}


def test_a_link_put_in_the_directorys_place_is_not_followed(export, folder):
    make_lun(folder / "lun", MIB)
    (export.site / "elsewhere").mkdir()
    make_lun(export.site / "elsewhere/lun")
    folder.rename(f"{folder}-moved")
    folder.symlink_to(export.site / "elsewhere")
    assert size_served(export, "lun") == MIB


def test_awkward_names_stay_names(shared_mount, folder):
    directory, names = folder / "-r dir=x,\n$(y)", ["--run=x", "a b,c", "file=é%s", "new\nline"]
    directory.mkdir()
    for size, name in enumerate(names, 1):
        make_lun(directory / name, size * MIB)
    with Export(shared_mount.site, directory, socket="-U=a,b") as export:
        assert listed(export) == names
        assert [size_served(export, name) for name in names] == [MIB, 2 * MIB, 3 * MIB, 4 * MIB]
