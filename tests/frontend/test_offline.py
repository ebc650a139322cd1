"""Commands on a pool that is not mounted."""

import re

import trio

import lsfs
from engine.arrays import words
from engine.pool.findings import HEALTH_STATES
from engine.storage.features import Feature
from lsfs.control.lock import owning
from lsfs.control.ownership import Opening, opened
from tests.mount.files import MIB, digest, noise


def test_status_has_the_promised_keys(stocked):
    status = stocked.json("status", "pool")
    assert (status["format_version"], status["health"], status["pid"]) == (2, "ok", None)
    assert status["provisioned_bytes"] == status["mapped_bytes"] == status["unique_bytes"] == 2 * MIB
    assert (
        status["stored_bytes"] + status["metadata_bytes"] + status["free_bytes"] <= status["capacity_bytes"]
    )
    (device,) = status["devices"]
    assert len(bytes.fromhex(device.pop("id"))) == 16
    assert device == {
        "path": str(stocked / "pool/member0"),
        "state": "ok",
        "tier": "ordinary",
        "checksum_errors": 0,
        "read_errors": 0,
    }
    promised = {"client_bytes_written", "device_bytes_written", "device_bytes_read", "metadata_bytes_written"}
    assert promised <= set(status["counters"])


def test_files_are_named_as_if_the_pool_were_their_directory(stocked):
    result = stocked.shell("""
        lsfs clone pool/lun@one pool/copy && lsfs snapshot pool/copy --name two && lsfs rollback pool/copy two
        lsfs diff pool/lun pool/copy
        lsfs init far --size 256M > /dev/null && lsfs send pool/copy@two | lsfs receive far
        lsfs gc pool && lsfs scrub pool && lsfs device grow pool --size 512M && lsfs check pool
    """)
    assert result.stdout.startswith("pool/copy@two\nfar/copy@two\n")
    with lsfs.open_pool(stocked / "far") as pool, pool.open("copy@two") as snapshot:
        assert snapshot.read() == noise(2 * MIB)


def test_what_is_no_pool_is_refused_and_left_alone(site):
    site.shell("mkdir plain && head -c 2M /dev/urandom > plain/photo && touch file")
    before = sorted(site.path.rglob("*")), digest(site / "plain/photo")
    for command, target in (("status", "missing"), ("list", "file"), ("gc", "plain"), ("check", "plain")):
        message = site.refusal(command, target)
        assert target in message and "pool" in message
    assert (sorted(site.path.rglob("*")), digest(site / "plain/photo")) == before


def test_a_pool_that_lost_its_labels_is_not_taken_for_an_empty_directory(stocked):
    (stocked / "pool/member0").write_bytes(bytes(2 * MIB))
    assert "no member has a readable label" in stocked.refusal("status", "pool")


def test_a_pool_can_be_moved(stocked):
    (stocked / "pool").rename(stocked / "moved")
    assert stocked.json("status", "moved")["devices"][0]["path"] == str(stocked / "moved/member0")


def test_a_pool_open_in_a_program_is_refused_by_naming_it(stocked):
    with lsfs.open_pool(stocked / "pool"):
        assert "in use by process" in stocked.refusal("gc", "pool")


def test_commands_that_only_read_run_beside_a_reader_and_others_do_not(stocked):
    with lsfs.open_pool(stocked / "pool", read_only=True):
        assert len(stocked.json("list", "pool")) == 2
        assert "in use by process" in stocked.refusal("gc", "pool")


def test_diverged_members_stop_commands_and_the_rejected_file_outlives_its_replacement(site):
    async def choose():
        async with opened(site / "pool", Opening(64 * MIB, read_only=False, prefer=str(site / "pool/a"))):
            pass

    site.shell("""
        lsfs init pool --parity 1 --size 128M --device pool/a --device pool/b
        for away in a b; do mv pool/$away . && lsfs gc pool && mv $away pool; done
    """)
    before = digest(site / "pool/b")
    assert site.refusal("status", "pool").count("last written at 2") == 2
    with owning(site / "pool"):
        trio.run(choose)
    site.lsfs("device", "replace", "pool", "pool/b", "pool/c")
    assert site.json("status", "pool")["health"] == "ok"
    assert digest(site / "pool/b") == before


def test_status_and_metrics_show_what_the_labels_hold(stocked):
    async def mark():
        async with opened(stocked / "pool", Opening(64 * MIB, read_only=False)) as pool:
            pool.members.label.features |= Feature.METADATA_COPIES
            pool.members.present()[0].record.read_errors = 7

    with owning(stocked / "pool"):
        trio.run(mark)
    status, metrics = stocked.json("status", "pool"), stocked.lsfs("metrics", "pool").stdout
    assert (status["features"], status["devices"][0]["read_errors"]) == (
        ["metadata_copies", "byte_ranges", "ledger", "paged_summaries"],
        7,
    )
    assert re.search(r"(?m)^lsfs_device_read_errors_total{.*} 7", metrics)
    assert 'name="metadata_copies"' in metrics and status["devices"][0]["id"] in metrics
    assert set(re.findall(r'(?m)^lsfs_health{.*state="(.*)"}', metrics)) == set(HEALTH_STATES)


def test_check_finds_a_leak_and_only_repair_mends_it(stocked):
    async def leak():
        async with opened(stocked / "pool", Opening(64 * MIB, read_only=False)) as pool:
            pool.blocks.counts.increment(words(5))

    with owning(stocked / "pool"):
        trio.run(leak)
    before = digest(stocked / "pool/member0")
    assert "--repair" in stocked.lsfs("check", "pool", code=3).stdout
    assert digest(stocked / "pool/member0") == before
    assert "(repaired)" in stocked.lsfs("check", "pool", "--repair").stdout
    assert stocked.json("check", "pool")["problems"] == []
