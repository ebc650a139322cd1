"""Builds the golden pools in a bucket. Each is a set of files: `bucket/KEY`, and `host/NAME` for the local ones."""

import hashlib
import tempfile
from dataclasses import replace
from pathlib import Path
from random import Random

from engine.bucket.limits import Limits
from engine.context import Context
from engine.encoding.block_words import CODECS
from engine.pool.attaching import create_in_bucket
from engine.pool.attachment import LEAST_CACHE_BYTES, Attachment, write_attachment
from engine.pool.bucket_directory import BucketDirectory
from engine.pool.bucket_site import Site
from engine.pool.in_bucket import Terms, open_in_bucket
from tests.golden.author import (
    FEW_ENTRIES,
    GEOMETRY,
    SETTINGS,
    Author,
    fill,
    fill_journal,
    fill_pages,
    fill_write_log,
    text,
)
from tests.golden.directory_store import DirectoryStore, files_in
from tests.golden.manifest import BLOCK
from tests.simulation.scheduling import SeededRuntime

# Its file of keys does not exist, so no S3 client can be made from it.
ATTACHMENT = Attachment(
    DirectoryStore.url, "http://127.0.0.1:9000", None, LEAST_CACHE_BYTES, "/nonexistent/keys"
)
LIMITS = Limits(cache_bytes=2 << 20, lag_bytes=2 << 20, lag_segments=32, host_margin_bytes=0)
RETAIN_SECONDS = 86400


def noise(seed, blocks):
    return hashlib.shake_128(seed).digest(blocks * BLOCK)


async def leave_operations(author):
    """With `byte_ranges`, the last commit of `fill_write_log` is a checkpoint, so this logs some more."""
    await fill_write_log(author)
    await author.clone("clone.img", "logged.img")
    await author.write("logged.img", 3 * BLOCK + 5, text(8000, 2))
    await author.discard("logged.img", 10 * BLOCK + 9, 2 * BLOCK)
    await author.pool.log.commit()


async def collect(author):
    """Leaves a segment of data with few live blocks, and has the collector move those."""
    await fill(author)
    await author.pool.log.checkpoint()
    await author.create("churned.img")
    await author.write("churned.img", 0, noise(b"churned", 12))
    await author.pool.bucket.sync()
    await author.write("churned.img", BLOCK, text(7000, 11))
    await author.pool.upkeep.settle()
    assert author.pool.context.counters.data_segments_collected


async def publish_in_batches(author):
    """Records that do not compress are too large for the head, so each of these publications makes an object."""
    await fill_pages(author)
    await author.create("noise.img")
    for _ in range(2):
        await author.write("noise.img", 0, noise(b"noise", 17))
        await author.pool.log.commit()
        await author.pool.bucket.publisher.publish()
    await fill_journal(author)
    await leave_operations(author)
    await author.pool.bucket.publisher.publish()


async def publish_a_batch_of_each_kind(author):
    """The noise is too large for the head, and the record after it is not."""
    await author.create("noise.img")
    for data in (noise(b"noise", 17), b"in the head"):
        await author.write("noise.img", 0, data)
        await author.pool.log.commit()
        await author.pool.bucket.publisher.publish()


async def write_during_an_outage(author, store):
    await fill_pages(author)
    await author.pool.bucket.sync()
    store.takes_writes = False
    await fill_journal(author)
    await author.pool.metadata.destager.destage()
    await leave_operations(author)


async def build_in_bucket(name, master_key=None, key_slots=()):
    """Returns the files and the manifest."""
    random, author = Random(name), Author()

    def context():
        settings = replace(SETTINGS, translation_entries=FEW_ENTRIES) if name == "bucket-ledger" else SETTINGS
        return Context(settings, SeededRuntime(random, True), master_key=master_key)

    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        (host := root / "host").mkdir()
        attachment = replace(ATTACHMENT, is_encrypted=bool(key_slots))
        write_attachment(host, attachment)
        store = DirectoryStore(root / "bucket")
        site = Site(store, BucketDirectory(host, attachment), LIMITS, "golden")
        geometry = replace(GEOMETRY, spare_slots=0)
        await create_in_bucket(
            context(), site, geometry, 1024, CODECS.index("lz4"), RETAIN_SECONDS, (0, 0), key_slots
        )
        if name == "encrypted-bucket":
            # Closing the pool leaves a trash list.
            async with author.on(open_in_bucket(context(), site, Terms())):
                await fill_pages(author)
                await fill_journal(author)
        async with author.on(open_in_bucket(context(), site, Terms())):
            if name in ("bucket-released", "bucket-ledger"):
                await collect(author)
            elif name == "bucket-batches":
                await publish_in_batches(author)
            elif name == "encrypted-bucket":
                await publish_a_batch_of_each_kind(author)
            else:
                await write_during_an_outage(author, store)
            # What a host that stopped at this instant would leave.
            files, store.takes_writes = files_in(root), True
        if name in ("bucket-released", "bucket-ledger"):
            files = files_in(root)
    local = ["bucket.json", "logs", "outbox"] if name == "bucket-crashed" else ["bucket.json"]
    kept = [path for path in files if path.startswith("bucket/") or path.removeprefix("host/") in local]
    return {path: files[path] for path in kept}, author.manifest()
