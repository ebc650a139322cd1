"""Making a pool."""

import os

import pytest

from tests.mount.files import MIB, digest


def test_by_default_a_pool_is_one_sparse_file_as_large_as_the_free_space(site):
    site.lsfs("init", "deep/pool")
    (member,) = (site / "deep/pool").iterdir()
    host = os.statvfs(site.path)
    assert member.stat().st_size == pytest.approx(host.f_bavail * host.f_frsize, rel=0.25)
    assert member.stat().st_blocks * 512 < 64 * MIB


def test_sixteen_missing_devices_are_created_private_and_linked(site):
    devices = [f"--device=disk {index}" for index in range(16)]
    site.lsfs("init", "pool", "--size=64M", "--parity=2", "--compression=LZ4", *devices)
    members = [entry.readlink().stat() for entry in (site / "pool").iterdir()]
    assert [(member.st_size, member.st_mode & 0o777) for member in members] == [(64 * MIB, 0o600)] * 16
    status = site.json("status", "pool")
    assert (status["parity"], status["compression"], len(status["devices"])) == (2, "lz4", 16)


@pytest.mark.parametrize(
    ("cause", "code", "options"),
    [
        ("256 MiB", 1, "--size 255M"),
        ("256 MiB", 1, "--size 0"),
        ("1 PiB", 1, "--size 2P"),
        ("'ten' is not a size", 2, "--size ten"),
        ("at most 16", 1, "--size 64M" + "".join(f" --device {index}" for index in range(17))),
        ("at least 2 members", 1, "--parity 1"),
        ("--parity", 2, "--parity 3"),
        ("zstd", 2, "--compression gzip"),
        ("twice", 1, "--size 1G --device a --device ./a"),
        ("--size", 1, "--device a"),
        ("No such file", 1, "--size 1G --device a --device missing/b"),
    ],
)
def test_a_wrong_init_says_why_and_leaves_nothing(site, cause, code, options):
    before = sorted(site.path.iterdir())
    assert cause in site.refusal("init", "deep/pool", *options.split(), code=code)
    assert sorted(site.path.iterdir()) == before


def test_a_file_system_is_destroyed_only_by_force(site):
    site.run("mkfs.ext4", "-q", "disk", "256M")
    before = digest(site / "disk")
    assert "ext4 file system; use --force" in site.refusal("init", "pool", "--device", "disk")
    assert digest(site / "disk") == before
    site.lsfs("init", "pool", "--device", "disk", "--force")
    assert site.json("check", "pool")["clean"]


def test_a_pool_is_destroyed_only_by_force_and_only_by_an_init_that_succeeds(stocked):
    assert "already holds" in stocked.refusal("init", "pool")
    assert "holds an lsfs pool" in stocked.refusal("init", "other", "--device", "pool/member0")
    stocked.refusal("init", "pool", "--force", "--size", "1G", "--device", "missing/disk")
    assert len(stocked.json("list", "pool")) == 2
    stocked.lsfs("init", "pool", "--force", "--size", "256M")
    assert stocked.json("list", "pool") == []
