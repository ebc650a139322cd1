"""What comes from a bucket is untrusted: each parser gives a value or a plain error, whatever the bytes."""

import contextlib
from dataclasses import replace
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.bucket import envelope
from engine.bucket.batch import Batch, Span, decode_batch
from engine.bucket.cache_index import Entry, read_index, write_index
from engine.bucket.head import Head, Listed, Progress, decode_head, published_label
from engine.bucket.names import HEAD, Folder, Name, parse_key
from engine.bucket.trash import decode_list, encode_list
from engine.errors import Corruption, EngineError, Refused
from engine.keys.cipher import PLAIN
from engine.storage.features import BUCKET_FEATURES
from engine.storage.geometry import Geometry
from engine.storage.label import Label
from tests.engine import rig
from tests.engine.fuzzing import EDITS, capped, edited, run_capped
from tests.simulation.bucket_host import Host
from tests.simulation.client import content_of, make_lun
from tests.simulation.disk import Disk
from tests.simulation.scheduling import run_seeded

GEOMETRY = Geometry.for_bucket()
LABEL = published_label(Label(b"p" * 16, GEOMETRY, 1000, 0, 2), BUCKET_FEATURES)
NAME = Name(Folder.BATCHES, 7, bytes(range(16)))
BATCH = Batch(b"b" * 4096, Span(8192, b"j" * 8192), Span(1 << 40, rig.noise(1)))
A_HEAD = Head(
    LABEL,
    60,
    7,
    123,
    False,
    "höst",
    5,
    b"n" * 16,
    Progress(1, 2, 3, 4, 5),
    (Listed(NAME, 99),),
    (4, 5),
    b"inline",
)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def resealed(data, edits, seed=0):
    return envelope.wrap(edited(data[: -envelope.CHECKSUM_BYTES], edits), seed)


def test_each_form_decodes_to_what_was_encoded():
    assert decode_head(A_HEAD.encode(PLAIN), "url", PLAIN) == A_HEAD
    assert decode_batch(BATCH.encode(), GEOMETRY) == BATCH
    assert decode_list(NAME, encode_list(NAME, 9, [NAME])) == (9, [NAME])
    assert parse_key(NAME.key) == NAME


@pytest.mark.parametrize("key", [HEAD, "segments/x", f"a/{NAME.key}", f"{NAME.key}\n", NAME.key.upper()])
def test_a_key_that_lsfs_would_not_have_made_names_nothing(key):
    assert parse_key(key) is None


def test_a_head_of_something_else_a_damaged_one_and_a_newer_one_are_told_apart():
    with pytest.raises(Refused, match="not an lsfs pool"):
        decode_head(b"ref: refs/heads/main\n", "url", PLAIN)
    with pytest.raises(Corruption, match="damaged"):
        decode_head(A_HEAD.encode(PLAIN)[:-1], "url", PLAIN)
    with pytest.raises(Refused, match="upgrade lsfs"):
        decode_head(replace(A_HEAD, label=replace(LABEL, features=1 << 40)).encode(PLAIN), "url", PLAIN)


@seeded
@given(EDITS, st.integers(1, 700))
def test_any_head_decodes_or_is_refused(edits, length):
    stored = A_HEAD.encode(PLAIN)
    for data in (resealed(stored, edits), envelope.wrap(stored[:length], 0)):
        with capped(), contextlib.suppress(Corruption, Refused):
            head = decode_head(data, "url", PLAIN)
            assert head.label.is_in_bucket and head.encode(PLAIN)


@seeded
@given(EDITS, st.integers(0, 60))
def test_any_batch_decodes_within_the_geometry_or_is_refused(edits, length):
    stored = BATCH.encode()
    for data in (edited(stored, edits), edited(stored[:48], edits) + stored[48:], stored[:length]):
        with capped(), contextlib.suppress(Corruption):
            assert len(decode_batch(data, GEOMETRY).journal.records) <= GEOMETRY.journal_bytes


@seeded
@given(EDITS)
def test_any_list_of_trash_names_only_keys_that_lsfs_makes(edits):
    with contextlib.suppress(Corruption):
        _, names = decode_list(NAME, resealed(encode_list(NAME, 9, [NAME, NAME]), edits, NAME.seed))
        assert all(parse_key(name.key) == name for name in names)


@seeded
@given(EDITS)
def test_an_index_of_the_cache_is_whole_or_empty(edits):
    disk, entries = (
        Disk("cache", 1 << 16),
        [Entry(NAME._replace(folder=Folder.SEGMENTS), 5000, 3, 1, True, False)],
    )
    write_index(disk, LABEL.pool_id, entries)
    assert read_index(disk, LABEL.pool_id, 10) == entries
    disk.write(0, [edited(disk.read(0, 100), edits)])
    assert read_index(disk, LABEL.pool_id, 10) in (entries, [])


@pytest.fixture(scope="module")
def published():
    async def make():
        host = await Host.formatted(Random(1))
        async with host.mount() as pool:
            await make_lun(pool, b"a", rig.noise(20))
        return host

    return run_seeded(1, make)


@settings(seeded, max_examples=120)
@given(st.integers(0, 100), EDITS, st.booleans())
def test_a_bucket_with_any_object_changed_gives_the_right_bytes_or_an_error(published, which, edits, is_cut):
    bucket = published.bucket.copy()
    key = sorted(bucket.objects)[which % len(bucket.objects)]
    seed = 0 if key == HEAD else parse_key(key).seed
    bucket.objects[key] = (
        bucket.objects[key][: edits[0][0] % 5000] if is_cut else resealed(bucket.objects[key], edits, seed)
    )

    async def read():
        with contextlib.suppress(EngineError):
            async with published.other(bucket).mount(read_only=True, delays=False) as pool:
                assert await content_of(pool, b"a") == rig.noise(20)

    run_capped(read)
