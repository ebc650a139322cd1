"""The requests of the S3 client, against real servers."""

import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from engine.bucket.address import MOST_PREFIX_BYTES, parse_address
from engine.bucket.objects import MOST_DELETED_TOGETHER, Cause
from engine.bucket.s3 import S3Store
from tests.engine.bucket.s3_rig import REQUESTS, all_keys, failure_of, require_failures, web_server


def test_ranges_are_slices_of_the_object(any_bucket):
    store = any_bucket.store()
    for data in (b"", b"x", random.Random(1).randbytes(5000)):
        etag = store.swap(f"size{len(data)}", data, None)
        for offset, length in [(0, 0), (0, 1), (0, 9000), (1, 1), (17, 0), (4999, 2), (5000, 1), (9000, 9)]:
            assert store.get(f"size{len(data)}", offset, length) == (data[offset:][:length], len(data), etag)
    assert store.get("missing", 0, 1) is None
    assert store.get("missing", 5, 0) is None


@pytest.mark.parametrize("kind", [bytes, bytearray, lambda data: memoryview(data).cast("Q")])
def test_a_large_object_is_stored_by_one_request(bucket, proxy, kind):
    store, data = bucket.through(proxy).store(), random.Random(2).randbytes(9 << 20)
    store.put("segment", kind(data))
    assert proxy.counts() == {"PUT": 1}
    assert bytes(store.get("segment", 0, len(data)).data) == data


def test_a_swap_needs_the_current_etag(any_bucket):
    store = any_bucket.store()
    first = store.swap("head", b"first", None)
    assert store.swap("head", b"again", None) is None
    second = store.swap("head", b"second", first)
    assert store.swap("head", b"stale", first) is None
    assert store.get("head", 0, 100) == (b"second", 6, second)


def test_an_etag_loses_its_quotes_only_for_a_store_that_refuses_a_match(store_at):
    def answer_as_ceph(path):
        condition = server.requests[-1][1]["if-match"]
        return (200 if condition in (None, "current") else 412), ""

    with web_server(answer_as_ceph, etag='"current"') as server:
        store = store_at(server.endpoint)
        answers = [
            store.swap("head", b"data", f'"{etag}"') for etag in ("stale", "current", "current", "stale")
        ]
    assert answers == [None, '"current"', '"current"', None]
    conditions = [headers["if-match"] for _, headers in server.requests if "if-match" in headers]
    assert conditions == ['"stale"', '"current"', "current", "current", "stale"]


def test_a_swap_of_a_missing_object_is_refused_as_amazon_does_it(bucket, proxy):
    proxy.fail(404, "NoSuchKey")
    assert bucket.through(proxy).store().swap("head", b"data", '"etag"') is None


def test_a_swap_whose_reply_is_lost_may_be_refused_though_it_took_effect(bucket, proxy):
    store = bucket.through(proxy).store()
    proxy.drop_replies(times=1)
    assert store.swap("head", b"data", None) is None
    assert bucket.objects() == {"head": 4}


def test_a_swap_that_meets_a_reset_connection_is_sent_again(bucket, proxy):
    store, etag = bucket.through(proxy).store(), None
    for data in (b"created", b"replaced"):
        proxy.reset_connections(times=2)
        etag = store.swap("head", data, etag)
        assert bucket.store().get("head", 0, 100) == (data, len(data), etag)


def test_requests_fail_while_every_connection_is_reset(bucket, proxy):
    proxy.reset_connections()
    require_failures(bucket.through(proxy).store(), Cause.NO_ANSWER, "connection to the store failed")
    assert proxy.counts().total() <= 3 * len(REQUESTS)


def test_more_than_a_page_is_listed_and_a_full_batch_deleted(bucket, proxy):
    keys = [f"segments/{number:04}" for number in range(MOST_DELETED_TOGETHER + 50)]
    direct, store = bucket.store(), bucket.through(proxy).store()
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda key: direct.put(key, b"x"), keys))
    assert all_keys(store) == keys

    proxy.fail(403, "AccessDenied", path="continuation-token")
    assert failure_of(all_keys, store).cause is Cause.DENIED

    store.delete([*keys[: MOST_DELETED_TOGETHER - 1], "missing"])
    assert proxy.counts()["POST"] == 1
    assert sorted(bucket.objects()) == keys[MOST_DELETED_TOGETHER - 1 :]


def test_a_key_that_could_not_be_deleted_fails_the_batch(bucket, proxy):
    error = f"<Error><Key>{bucket.prefix}/b</Key><Code>AccessDenied</Code><Message>No</Message></Error>"
    proxy.answer(
        200,
        f"<DeleteResult><Deleted><Key>a</Key></Deleted>{error}</DeleteResult>",
    )
    store = bucket.through(proxy).store()
    assert failure_of(lambda store: store.delete(["a", "b"]), store).cause is Cause.DENIED


@pytest.mark.parametrize("name", ["a b", "100%", "%41%2F", "a#b?c=d", "ünï/日本", "a+b&c", "*[x]~", "<'\">"])
def test_a_prefix_names_exactly_itself(any_bucket, name):
    store = S3Store(parse_address(f"{any_bucket.url}/{name}", any_bucket.endpoint), any_bucket.credentials)
    store.put("dir/key", b"data")
    assert any_bucket.objects() == {f"{name}/dir/key": 4}
    assert all_keys(store) == ["dir/key"]
    assert store.get("dir/key", 0, 9).data == b"data"
    store.delete(["dir/key"])
    assert any_bucket.objects() == {}


def test_a_listing_holds_neither_neighbours_nor_the_folder_marker(bucket):
    for key in (f"{bucket.prefix}/", f"{bucket.prefix}-other/key"):
        bucket.server.request("PUT", f"/{bucket.name}/{key}")
    assert all_keys(bucket.store()) == []
    bucket.store().put("key", b"data")
    assert all_keys(bucket.store()) == ["key"]


def test_a_pool_may_have_a_whole_bucket(bucket):
    whole = replace(bucket, name=f"whole-{bucket.prefix}", prefix="")
    whole.server.create_bucket(whole.name)
    whole.store().put("key", b"data")
    assert whole.objects() == {"key": 4}
    assert all_keys(whole.store()) == ["key"]


def test_the_longest_prefix_leaves_room_for_the_longest_key(bucket):
    # MinIO keeps objects as files, so it limits each part of a key.
    prefix = (bucket.prefix + ("/" + "p" * 199) * 5)[:MOST_PREFIX_BYTES]
    longest = replace(bucket, prefix=prefix)
    longest.store().put("k" * 80, b"data")
    assert longest.objects() == {"k" * 80: 4}
