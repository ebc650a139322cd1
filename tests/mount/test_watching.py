"""Looking at a mounted pool."""

import sys

from prometheus_client.parser import text_string_to_metric_families

from tests.mount.files import MIB, noise, write_synced


def test_status_as_json_loads_neither_numpy_nor_the_engine(shared_mount):
    trace = shared_mount.site.run(sys.executable, "-X", "importtime", "-m", "lsfs", "status", "mnt", "--json")
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in trace.stderr.splitlines()}
    assert "lsfs" in loaded and not loaded & {"numpy", "engine", "trio", "pyfuse3"}


def test_any_path_in_the_mount_stands_for_the_pool(shared_mount, folder):
    (folder / "lun").touch()
    (shared_mount.site / "inward").symlink_to(folder)
    for target in ("pool/", "./mnt/", folder / "lun", "inward"):
        assert shared_mount.site.json("status", target)["pool"] == str(shared_mount.pool)


def test_metrics_are_valid_and_count_requests(shared_mount, folder):
    write_synced(folder / "lun", noise(MIB))
    families = text_string_to_metric_families(shared_mount.site.lsfs("metrics", "mnt").stdout)
    samples = [sample for family in families for sample in family.samples]
    assert len({(sample.name, *sample.labels.values()) for sample in samples}) == len(samples)
    totals = {(sample.name, sample.labels.get("request")): sample.value for sample in samples}
    assert totals["lsfs_client_bytes_written_total", None] >= MIB
    assert totals["lsfs_request_seconds_count", "fsync"] >= 1


def test_status_and_top_fit_80_columns_and_put_health_first(shared_mount):
    for arguments in (["status"], ["top", "--interval", "0.1"]):
        lines = shared_mount.site.lsfs(*arguments, "mnt").stdout.splitlines()
        assert lines[0].split()[:2] == ["Health", "ok"]
        assert max(map(len, lines)) <= 80 and len(lines) < 24
        assert [line for line in lines if line.endswith(" ")] == []


def test_top_redraws_on_a_terminal(shared_mount):
    assert shared_mount.site.on_terminal("top", "mnt", "--interval", "0.1", "--count", "2").count("IOPS") >= 3
