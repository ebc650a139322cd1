"""Replication between real mounts, mostly through a real OpenSSH."""

import io
import os
import tarfile

import pytest

from tests.engine.rig import noise
from tests.golden.images import unpack
from tests.golden.test_older_release import RELEASE, git
from tests.mount.bucket_hosts import Host
from tests.mount.peering import (
    add_peer,
    ask,
    await_error,
    await_replica,
    other_mount,
    protect,
    protected,
    snapshots,
    ssh_link,
)
from tests.mount.site import LSFS, PATIENCE_SECONDS, REPOSITORY, wait_for
from tests.mount.standby import mount_with_standby, take_over

MIB = 1 << 20


@pytest.fixture
def link(host):
    return ssh_link(host)


def test_the_commands_fail_over_and_back_with_a_confined_key_and_hostile_names(host, mount, link):
    far, name = other_mount(host), os.fsdecode(b"-a $(touch pwned) `x`;'\"\n\x1b[31m\xff.img")
    (directory := far / "it's $(touch pwned) #1?").mkdir()
    (directory / "out").symlink_to(far.point)
    (mount / name).write_bytes(noise(300))
    link.authorize(f'restrict,command="lsfs peer serve {far.point}/it*"')
    for outside in (far.point, directory / "..", directory / "out", far.pool, "/etc"):
        assert "may send only to" in host.refusal(
            "peer", "add", "mnt", "x", f"ssh://far{outside}", "--ssh", link.command
        )
    assert host.run("sh", "-c", f"{link.command} far touch pwned", code=1).stderr.startswith(
        "lsfs: this login only"
    )
    host.lsfs("peer", "add", "mnt", "spare", f"ssh://root@far:2222{directory}", "--ssh", link.command)
    with host.hold_dirty(mount / name, 300 * 4096, 0, b"dirty"):
        host.lsfs("protect", mount / name, "--every", "1 H", "--keep", "2, 24h")
        (lun,) = host.json("replicate", "mnt")
    assert (lun["path"], lun["peer"], lun["error"], lun["keep"]) == (name, "spare", None, "2,24h")
    assert 0 <= lun["lag_seconds"] < 120
    assert (directory / lun["last_replica"]).read_bytes() == b"dirty" + noise(300)[5:]
    (peer,) = host.json("peer", "list", "mnt")
    assert (peer["health"], peer["pool_id"]) == ("ok", far.status()["pool_id"])
    assert peer["free_bytes"] > 0 and [each["path"] for each in peer["protected"]] == [name]
    for command in (("status",), ("top", "--interval", "0.1"), ("peer", "list"), ("metrics",)):
        shown = host.lsfs(*command, "mnt").stdout
        assert "\x1b" not in shown and ("behind" in shown or "lsfs_protected_lag_seconds{" in shown)

    link.authorize()
    (mount / name).write_bytes(b"written after the last replica")
    host.lsfs("promote", directory / name)
    with (directory / name).open("r+b") as file:
        file.write(b"moved")
    assert "promoted there" in host.lsfs("replicate", "mnt", code=1).stderr
    assert 'error="peer spare: the LUN has been promoted' in host.lsfs("metrics", "mnt").stdout
    add_peer(far, mount.point, link)
    protect(far, inside := f"{directory.name}/{name}")
    await_replica(far, inside)
    with (mount / name).open("rb"):
        assert "is open" in host.refusal("promote", mount / name)
    kept = host.json("promote", mount / name)["kept"]
    assert (mount / name).read_bytes() == b"moved" + noise(300)[5:]
    assert (mount / kept).read_bytes() == b"written after the last replica"
    await_replica(mount, name)
    assert not list(host.path.rglob("pwned"))
    mount.umount_and_check()
    far.umount_and_check()


@pytest.mark.parametrize("victim", ["ssh", "sender", "receiver"])
def test_a_transfer_that_is_killed_shows_nothing_and_resumes_by_itself(host, mount, link, victim):
    far, data = other_mount(host), noise(32 * 256)
    (mount / "a").write_bytes(data)
    add_peer(mount, far.point, link)
    link.set_conditions(held_at=(cut := link.carried_bytes + 29 * MIB))
    protect(mount, "a")
    wait_for(
        lambda: link.carried_bytes >= cut and far.status()["counters"]["client_bytes_written"] >= 28 * MIB
    )
    assert not os.listdir(far.point)
    assert (far.status()["partial_replicas"], far.status()["luns"]) == (1, 0)
    link.set_conditions()
    if victim != "ssh":
        (dead := mount if victim == "sender" else far).kill()
        dead.mount()
    link.kill_clients()
    await_replica(mount)
    assert link.carried_bytes - cut < 6 * MIB
    assert [path.read_bytes() for path in snapshots(far.point)] == [data]
    assert far.status()["partial_replicas"] == 0


def test_a_peer_that_hangs_holds_up_nobody_and_removing_it_ends_its_transfer(host, mount, link):
    far, near = other_mount(host), other_mount(host, "near", size="2G")
    for name in "ab":
        (mount / name).write_bytes(noise(1024, seed=ord(name)))
    add_peer(mount, far.point, link)
    add_peer(mount, near.point, name="near")
    assert protect(mount, "b", to=None)[0]["peer"] == "near"
    link.set_conditions(held_at=(cut := link.carried_bytes + MIB))
    protect(mount, "a", every=1, keep=2)
    wait_for(lambda: link.carried_bytes >= cut)
    (mount / "b").write_bytes(b"new")
    protect(mount, "b", to=None)
    wait_for(lambda: [path.stat().st_size for path in snapshots(near.point, "b")][-1:] == [3])
    # Its own snapshots go on, and the one in the transfer is spared.
    first = snapshots(mount.point)[0]
    wait_for(lambda: len(found := snapshots(mount.point)) == 3 and found[0] == first)
    assert link.clients()
    assert "a is not replicated" in host.lsfs("peer", "remove", "mnt", "spare").stderr
    assert not link.clients() and "was removed" in protected(mount)["error"]
    assert "no peer called" in host.refusal(
        "protect", "mnt/a", "--every", "1h", "--keep", "1", "--to", "spare"
    )
    wait_for(lambda: not far.settled_status()["partial_replicas"])
    assert far.settled_status()["unique_bytes"] == 0


@pytest.mark.parametrize("command", ["protect", "unprotect"])
def test_replicate_fails_if_another_command_cancels_its_transfer(host, mount, link, command):
    far = other_mount(host)
    (mount / "a").touch()
    add_peer(mount, far.point, link)
    protect(mount, "a")
    await_replica(mount)
    (mount / "a").write_bytes(noise(256))
    link.set_conditions(held_at=(cut := link.carried_bytes + MIB // 2))
    replicate = host.start(*LSFS, "replicate", "mnt")
    wait_for(lambda: link.carried_bytes >= cut)
    if command == "protect":
        protect(mount, "a")
    else:
        ask(mount, "unprotect", paths=["a"])
    output, errors = replicate.communicate(timeout=PATIENCE_SECONDS)
    assert (replicate.returncode, output) == (1, b"") and errors.startswith(b"lsfs: a: ")
    link.kill_clients()


def test_each_way_in_which_a_peer_fails_is_named_and_retried(host, mount, link):
    (host / "key").write_text("a passphrase")
    far = other_mount(
        host, "far", "--encrypt", "--key-file", "key", size="256M", options=["--key-file", "key"]
    )
    (mount / "a").write_bytes(b"small")
    add_peer(mount, far.pool, link)
    protect(mount, "a")
    await_replica(mount)

    def failure():
        (lun,) = ask(mount, "replicate")
        assert lun["error"].startswith("peer spare: ") and lun["error"] == protected(mount)["error"]
        return lun["error"]

    link.authorize(None)
    assert "Permission denied" in failure()
    assert ask(mount, "list_peers")[0]["health"] == "unreachable"
    link.authorize('command="echo Welcome; lsfs peer serve"')
    assert "must print nothing" in failure()
    link.authorize('command="lsfs-is-elsewhere"')
    assert "--lsfs" in failure()
    link.authorize()
    far.umount()
    assert "is encrypted" in failure()
    far.mount("--key-file", "key", "--read-only")
    assert "read-only" in failure()
    host.lsfs("mount", "-o", "remount,rw", far.point)
    await_replica(mount)

    (mount / "a").write_bytes(noise(256 * 256))
    assert "full" in failure()
    (far / "own").write_bytes(noise(16, seed=1))
    ask(far, "publish")
    host.lsfs("device", "grow", far.point, "--size", "1G")
    assert ask(mount, "replicate")[0]["error"] is None
    assert snapshots(far.point)[-1].read_bytes() == (mount / "a").read_bytes()


def test_a_peer_of_release_1_0_0_or_format_1_says_what_to_upgrade(host, mount, link):
    if (archive := git("archive", RELEASE, "lsfs", "engine")).returncode:
        pytest.skip("the history of this checkout lacks release 1.0.0")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(host / "release", filter="data")
    unpack("single-clean", host / "old")
    (mount / "a").write_bytes(b"data")
    assert "lsfs upgrade" in add_peer(mount, host / "old", link)["error"]
    link.install(host / "release")
    protect(mount, "a")
    assert "runs lsfs 1.0.0" in await_error(mount)
    link.install(REPOSITORY)
    assert "lsfs upgrade" in ask(mount, "replicate")[0]["error"]
    assert host.json("status", "old")["format_version"] == 1
    assert "lsfs upgrade" in host.refusal(
        "protect", "old/clone.img", "--every", "1h", "--keep", "1", "--to", "none"
    )


def test_a_peer_that_was_replaced_by_another_pool_gets_nothing_until_it_is_added_again(host, mount):
    far = other_mount(host)
    (mount / "a").write_bytes(b"data")
    add_peer(mount, far.point)
    for url, message in (
        (far.pool, "a peer already"),
        ("mnt", "in this pool"),
        (".", "not in an lsfs mount"),
    ):
        assert message in host.refusal("peer", "add", "mnt", "again", url)
    protect(mount, "a")
    await_replica(mount)
    far.umount()
    assert "not in an lsfs mount" in ask(mount, "replicate")[0]["error"]
    new = host.new_mount(pool="new-pool", point="far")
    assert "replaced by another pool" in ask(mount, "replicate")[0]["error"]
    assert not os.listdir(new.point)
    ask(mount, "remove_peer", name="spare")
    assert add_peer(mount, new.point)["protected"][0]["lag_seconds"] is None
    await_replica(mount)
    assert [path.read_bytes() for path in snapshots(new.point)] == [b"data"] * 3


def test_replication_goes_on_through_takeovers_and_restarts_on_both_sides(host, link):
    mount = mount_with_standby(host)
    far = other_mount(host, options=["-o", "standby"])
    (mount / "a").write_bytes(noise(2048))
    add_peer(mount, far.point, link)
    link.set_conditions(held_at=(cut := link.carried_bytes + 5 * MIB))
    protect(mount, "a")
    wait_for(lambda: link.carried_bytes >= cut)
    host.lsfs("restart", far.point)
    link.set_conditions()
    take_over(mount)
    await_replica(mount)
    take_over(far)
    ask(far, "promote", path="a", replica=None)
    take_over(far)
    assert "promoted there" in ask(mount, "replicate")[0]["error"]
    assert (far / "a").read_bytes() == noise(2048)
    link.kill_clients()


def test_pools_that_are_not_mounted_replicate_on_request(host):
    host.shell(
        """
        lsfs mount --create pool mnt && echo data > mnt/a && echo more > mnt/b && lsfs umount mnt
        lsfs init far --size 256M && lsfs peer add pool spare far
        lsfs protect pool/a --every 1h --keep 1 && lsfs protect pool/b --every 1h --keep 1 --after 'echo "$@" > log'
        lsfs replicate pool && lsfs replicate pool && lsfs promote far/a
        """
    )
    assert [lun["last_replica"][:2] for lun in host.json("status", "pool")["protected"]] == ["a@", "b@"]
    assert [entry["path"][:2] for entry in host.json("list", "far")] == ["a", "a@", "b@"]
    # A bare name could pass for an option, or for a file in the hook's directory.
    assert (host / "log").read_text() == f"{host / 'pool/b'}\n"


def test_a_bucket_pool_keeps_its_policies_on_another_host_which_runs_no_command_of_the_first(host, bucket):
    first, far = Host(host, "first").create(bucket, {"a": b"one"}).mount(), other_mount(host)
    add_peer(first, far.point)
    protect(first, "a", before=f"echo ran >> {host / 'hook.log'}")
    await_replica(first)
    first.umount()
    second = Host(host, "second").attach(bucket).mount()
    (second / "a").write_bytes(b"two")
    (lun,) = ask(second, "replicate")
    assert "hooks are not known on this host" in lun["error"] and "never added here" in lun["error"]
    add_peer(second, far.point, name="any name")
    wait_for(lambda: [path.read_bytes() for path in snapshots(far.point)] == [b"one", b"two"])
    assert (host / "hook.log").read_text() == "ran\n"
