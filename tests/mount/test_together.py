"""All features at once: an encrypted bucket pool with a standby, protected to a parity pool with a fast tier."""

import itertools
import time

from tests.engine.rig import noise
from tests.mount.bucket_hosts import options_for
from tests.mount.files import MIB, write_synced
from tests.mount.peering import add_peer, ask, await_replica, other_mount, protect, snapshots, ssh_link
from tests.mount.site import wait_for
from tests.mount.standby import take_over
from tools.benchmarks.background import repeating

MEMBERS = ("--device", "a", "--device", "b", "--device", "c", "--fast-device", "f0", "--fast-device", "f1")


def writing(directory, synced):
    """Keeps making files throughout a `with` block, and puts each into `synced` once it is durable."""
    numbers = itertools.count()

    def write():
        number = next(numbers)
        write_synced(directory / f"file{number}", data := noise(3, seed=100 + number))
        synced[f"file{number}"] = data
        time.sleep(0.05)

    return repeating(write)


def require_files(host, image, files):
    with host.guest(image) as guest:
        assert [name for name, data in files.items() if (guest / name).read_bytes() != data] == []
    host.run("e2fsck", "-fn", image)


def test_a_busy_guest_is_replicated_through_a_kill_a_restart_and_a_lost_member_and_fails_over_and_back(
    host, bucket
):
    (host / "key").write_text("secret")
    key, link = ("--key-file", host / "key"), ssh_link(host)
    mount = host.new_mount(*options_for(bucket), "--encrypt", *key, options=["-o", "standby", *key])
    far = other_mount(host, "far", "--parity", "1", *MEMBERS, "--fast-size", "128M")
    host.shell("truncate -s 128M mnt/vm.img && mkfs.ext4 -q mnt/vm.img")
    add_peer(mount, far.point, link)
    synced = {"large": noise(2048)}
    with host.guest(mount / "vm.img") as guest, writing(guest, synced):
        write_synced(guest / "large", synced["large"])
        link.set_conditions(held_at=(cut := link.carried_bytes + 5 * MIB))
        protect(mount, "vm.img", keep=2)
        wait_for(lambda: link.carried_bytes >= cut)
        assert far.status()["partial_replicas"] == 1
        link.set_conditions()
        take_over(mount)
        await_replica(mount, "vm.img")
        (host / "f0").unlink()
        ask(far, "gc")
        host.lsfs("restart", mount.point)
        replicated = dict(synced)
        assert ask(mount, "replicate")[0]["error"] is None
    assert far.status()["health"] == "degraded"
    host.lsfs("device", "replace", far.point, "f0", "f2")

    host.lsfs("promote", far / "vm.img")
    host.run("cmp", far / "vm.img", snapshots(mount.point, "vm.img")[-1])
    require_files(host, far / "vm.img", replicated)
    with host.guest(far / "vm.img") as guest:
        replicated["moved"] = noise(256, seed=1)
        write_synced(guest / "moved", replicated["moved"])

    add_peer(far, mount.point, link)
    before = link.carried_bytes
    protect(far, "vm.img")
    await_replica(far, "vm.img")
    assert link.carried_bytes - before < 4 * MIB
    ask(far, "unprotect", paths=["vm.img"])
    kept = ask(mount, "promote", path="vm.img", replica=None)["kept"]
    require_files(host, mount / "vm.img", replicated)
    host.shell(f"cp --sparse=always mnt/{kept} old.img && chmod u+w old.img")
    require_files(host, host / "old.img", synced)
    far.umount_and_check()
    mount.umount()
    assert host.json("check", mount.pool, *key)["problems"] == []
