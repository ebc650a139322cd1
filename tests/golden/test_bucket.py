"""The golden pools in a bucket."""

import shutil

import pytest

import lsfs
from engine.bucket import s3
from tests.golden import reader
from tests.golden.bucket_pools import RETAIN_SECONDS, build_in_bucket
from tests.golden.directory_store import DirectoryStore, files_in, write_files
from tests.golden.images import read_independently
from tests.golden.manifest import BUCKET_POOLS, files_of, manifest_of
from tests.golden.through_api import command, content_of, problems_of
from tests.simulation.scheduling import run_seeded

DATA, TREE_PAGES, BLOCK_PAGES, REGIONS = 1, 2, 3, 7


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    """Puts a golden pool in `tmp_path`, where lsfs finds its bucket too, and returns the host's directory."""
    monkeypatch.setattr(s3, "S3Store", lambda address, credentials: DirectoryStore(tmp_path / "bucket"))

    def unpack(name):
        write_files(files_of(name), tmp_path)
        return tmp_path / "host"

    return unpack


def pages_at(host):
    return reader.BucketPages(
        reader.Bucket(host.with_name("bucket")), host if (host / "logs").exists() else None
    )


def read_by_lsfs(host):
    with lsfs.open_pool(host, read_only=True, memory="64M") as pool:
        return content_of(pool)


def keys_in_use(pages):
    return {pages.identity(segment)[0] for segment in pages.segments()} | set(pages.bucket.batches)


@pytest.mark.parametrize("name", BUCKET_POOLS)
def test_a_golden_pool_has_its_content_and_reading_changes_no_object(name, unpack, tmp_path):
    host = unpack(name)
    objects = files_in(tmp_path / "bucket")
    assert read_by_lsfs(host) == manifest_of(name)
    assert problems_of(host) == []
    assert files_in(tmp_path / "bucket") == objects


@pytest.mark.parametrize("name", BUCKET_POOLS)
def test_the_format_page_is_enough_to_read_every_file_and_segment(name, unpack):
    pages = pages_at(unpack(name))
    assert read_independently(pages) == manifest_of(name)
    assert all(map(pages.summary, pages.segments()))
    assert set(pages.segments().values()) == {DATA, TREE_PAGES, BLOCK_PAGES, REGIONS}
    assert (pages.bucket.host, pages.bucket.epoch, pages.bucket.retain_seconds) == (
        "golden",
        1,
        RETAIN_SECONDS,
    )
    # The simulator's clock starts at this second.
    assert 0 <= pages.bucket.written_at_ns // 10**9 - 1_700_000_000 < 60


@pytest.mark.parametrize("name", BUCKET_POOLS)
def test_a_writer_recovers_a_golden_pool_and_leaves_all_of_it_in_the_bucket(name, unpack):
    host = unpack(name)
    if name == "bucket-batches":
        lsfs.attach_pool(host, bucket=DirectoryStore.url, take_over=True).close()
    assert command(host, "scrub")["clean"]
    shutil.rmtree(host)
    pages = pages_at(host)
    assert pages.bucket.is_released and not list(pages.operations())
    assert read_independently(pages) == manifest_of(name)


def test_every_object_of_the_released_pool_is_in_use_or_in_the_trash(unpack):
    pages = pages_at(unpack("bucket-released"))
    bucket, trash = pages.bucket, pages.bucket.trash()
    assert bucket.is_released and trash and not (pages.deltas or pages.moved or list(pages.operations()))
    assert sorted([*keys_in_use(pages), *trash]) == sorted(bucket.keys("segments") | bucket.keys("batches"))
    assert all(
        1_700_000_000 * 10**9 <= dropped_at_ns <= bucket.written_at_ns for dropped_at_ns in trash.values()
    )


def test_the_pool_with_a_ledger_finds_objects_by_filed_descriptors(unpack):
    pages = pages_at(unpack("bucket-ledger"))
    assert 1 << 38 in pages.ledger.filed and keys_in_use(pages) <= pages.bucket.keys("segments") | {
        *pages.bucket.batches
    }


def test_a_writer_deletes_what_a_golden_trash_list_names(unpack):
    host = unpack("bucket-released")
    trash = pages_at(host).bucket.trash()
    command(host, "gc")
    assert not any((host.with_name("bucket") / key).exists() for key in trash)
    assert read_by_lsfs(host) == manifest_of("bucket-released")


def test_the_head_with_batches_has_both_kinds_of_them_and_operations_to_replay(unpack):
    pages = pages_at(unpack("bucket-batches"))
    bucket = pages.bucket
    assert len(bucket.batches) > 1 and bucket.inline and not bucket.is_released
    sides = [side for side, _, _ in bucket.parts()]
    assert sides[0] and not any(sides[1:]) and reader.number(sides[0][32:40]) == bucket.boot_number
    ends = [tuple(position + len(records) for position, records in spans) for _, *spans in bucket.parts()]
    assert ends[-2:] == [bucket.batched_ends, bucket.ends]
    assert bucket.sequence == pages.roots[8] + len(list(pages.operations())) > pages.roots[8]


def test_the_crashed_host_has_segments_of_every_kind_only_in_its_outbox(unpack):
    host = unpack("bucket-crashed")
    pages = pages_at(host)
    unpublished = {
        segment: kind for segment, kind in pages.segments().items() if not pages.is_published(segment)
    }
    assert set(unpublished.values()) == set(pages.segments().values()) and unpublished != pages.segments()
    assert not {pages.identity(segment)[0] for segment in unpublished} & pages.bucket.keys("segments")
    assert pages.extensions[5][0] == 1 and list(pages.operations())
    (host / "outbox").write_bytes(bytes((host / "outbox").stat().st_size))
    with pytest.raises(reader.Damaged):
        read_independently(pages_at(host))


def test_without_the_crashed_host_the_bucket_holds_an_earlier_state(unpack):
    host = unpack("bucket-crashed")
    for name in ("logs", "outbox"):
        (host / name).unlink()
    published = read_independently(pages_at(host))
    assert read_by_lsfs(host) == published
    assert set(published) == {"sparse.img", "vms/disk.img", "vms/disk.img@one"}
    assert published["vms/disk.img@one"] == manifest_of("bucket-crashed")["vms/disk.img@one"]


def test_a_reader_of_pools_on_members_refuses_the_logs():
    with pytest.raises(reader.Unknown):
        reader.Pages([files_of("bucket-crashed")["host/logs"]])


@pytest.mark.parametrize("name", BUCKET_POOLS)
def test_the_generator_builds_a_pool_with_the_same_files(name, tmp_path):
    files, manifest = run_seeded(1, build_in_bucket, name)
    write_files(files, tmp_path)
    assert read_independently(pages_at(tmp_path / "host")) == manifest == manifest_of(name)


def test_an_upgrade_gives_the_bucket_the_upper_arrays_and_a_ledger(unpack):
    host = unpack("bucket-crashed")
    assert not reader.upper_arrays(pages_at(host))
    assert [command(host, "upgrade")["upgraded"] for _ in range(2)] == [True, False]
    pages = reader.BucketPages(reader.Bucket(host.with_name("bucket")), None)
    assert reader.upper_arrays(pages) == {18, 19, 20, 21} and pages.ledger
    assert read_independently(pages) == manifest_of("bucket-crashed")
    assert problems_of(host) == []
