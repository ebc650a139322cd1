"""Members whose files are deleted under a mount."""

import shutil

import pytest

from tests.mount.files import MIB, noise, write_synced
from tests.mount.site import wait_for

DATA = noise(8 * MIB)


@pytest.fixture
def stocked(mount):
    write_synced(mount / "lun", DATA)
    return mount


def await_health(mount, health):
    wait_for(lambda: mount.status()["health"] == health, 30)


def test_a_deleted_member_is_reported_everywhere_and_its_data_can_be_copied_out(host, stocked):
    (stocked.pool / "member0").unlink()
    wait_for(lambda: "member0 was deleted" in stocked.log(), 30)
    status = stocked.status()
    assert (status["health"], status["devices"][0]["state"]) == ("damaged", "deleted")
    assert not host.json("scrub", "mnt", code=3)["clean"]
    assert "before you unmount" in host.lsfs("scrub", "mnt", code=3).stdout
    assert (stocked / "lun").read_bytes() == DATA
    assert "data is lost" in host.refusal("umount", "mnt")
    assert "all is durable" not in stocked.log()


def test_an_unmount_straight_after_the_deletion_notices_it(host, stocked):
    assert "data is lost" in host.shell("rm pool/member0 && lsfs umount mnt", code=1).stderr


@pytest.mark.parametrize("new", ["pool/member0", "elsewhere"])
def test_replacing_rescues_a_deleted_member(host, stocked, new):
    (stocked.pool / "member0").unlink()
    host.lsfs("device", "replace", "mnt", "pool/member0", new)
    assert stocked.status()["health"] == "ok"
    stocked.remount()
    assert (stocked / "lun").read_bytes() == DATA


def test_a_file_that_took_the_place_of_a_member_outlives_the_rescue(host, stocked):
    host.shell("echo precious > other && mv other pool/member0")
    await_health(stocked, "damaged")
    host.lsfs("device", "replace", "mnt", "pool/member0", "new")
    assert (stocked.pool / "member0").read_text() == "precious\n"


def test_a_pool_whose_directory_was_deleted_is_rescued(host, stocked):
    shutil.rmtree(stocked.pool)
    await_health(stocked, "damaged")
    assert host.json("status", "mnt")["health"] == "damaged"
    host.shell("mkdir pool && lsfs device replace mnt pool/member0 pool/member0")
    stocked.remount()
    assert (stocked / "lun").read_bytes() == DATA


def test_a_new_pool_at_the_path_of_a_deleted_one_is_not_taken_for_it(host, stocked):
    shutil.rmtree(stocked.pool)
    host.lsfs("init", "pool", "--size=256M")
    assert host.json("list", "pool") == []


def test_parity_covers_one_deleted_member_and_not_two(host):
    host.shell("truncate -s 128M a b c")
    loop = host.loop_device("b")
    mount = host.new_mount("--parity=1", "--device=a", f"--device={loop}", "--device=c", size=None)
    (host / "b").unlink()
    await_health(mount, "degraded")
    mount.umount()
    assert "depends on its parity" in mount.log()
    mount.mount()
    (host / "a").unlink()
    await_health(mount, "damaged")
