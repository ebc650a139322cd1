"""Makes the directory of a pool in a bucket, for a new pool or for one that is there already."""

import errno
import os
import socket
from dataclasses import dataclass, replace
from pathlib import Path

from engine.bucket.address import parse_address
from engine.bucket.credentials import INSTANCE
from engine.bucket.limits import Limits
from engine.context import Context
from engine.encoding.block_words import CODECS
from engine.keys.secret import Secret
from engine.keys.slots import needs_key, new_keys
from engine.pool import attaching
from engine.pool.attachment import (
    LEAST_CACHE_BYTES,
    MOST_CACHE_BYTES,
    Attachment,
    read_attachment,
    sync_directory,
    write_attachment,
)
from engine.pool.bucket_directory import BucketDirectory
from engine.pool.bucket_site import Site, describe_set_aside, unlock_in_bucket
from engine.runtime import Runtime
from engine.settings import MIB, Settings
from engine.storage.geometry import Geometry
from lsfs.errors import Error
from lsfs.text import DEFAULT_BUCKET_SIZE, DEFAULT_CACHE, format_size, parse_size

_LEAST_SIZE_BYTES, _MOST_SIZE_BYTES = 1 << 30, 256 << 40


@dataclass(frozen=True)
class BucketChoice:
    """What a user says about a bucket. What is left out stays as it is, or gets its default."""

    url: str
    endpoint: str | None = None
    region: str | None = None
    cache_bytes: int | None = None
    credentials: str | None = None
    secret: Secret | None = None

    def attachment(self, before: Attachment | None) -> Attachment:
        before = before or Attachment(self.url, None, None, parse_size(DEFAULT_CACHE))
        address = parse_address(self.url, self.endpoint or before.endpoint, self.region or before.region)
        cache_bytes = before.cache_bytes if self.cache_bytes is None else self.cache_bytes
        if not LEAST_CACHE_BYTES <= cache_bytes <= MOST_CACHE_BYTES:
            raise Error(
                errno.EINVAL, f"the cache must be at least 64M and at most 4T, not {format_size(cache_bytes)}"
            )
        credentials = self.credentials or before.credentials
        if credentials and credentials != INSTANCE:
            credentials = os.path.abspath(credentials)
        if before.is_encrypted and not self.secret:
            raise needs_key(before.url)
        where = (address.url, address.endpoint, address.region)
        return Attachment(*where, cache_bytes, credentials, is_encrypted=self.secret is not None)


def site_of(directory: Path, attachment: Attachment, credentials: str | None = None) -> Site:
    """Returns the bucket and the local directory of a pool. `credentials` override those of the attachment."""
    # A pool on members never loads the S3 client.
    from engine.bucket.s3 import S3Store

    address = parse_address(attachment.url, attachment.endpoint, attachment.region)
    address = replace(address, endpoint=attachment.endpoint and address.endpoint, region=attachment.region)
    store = S3Store(address, credentials or attachment.credentials)
    home, limits = BucketDirectory(directory, attachment), Limits.for_cache(attachment.cache_bytes)
    return Site(store, home, limits, socket.gethostname())


def _context(master_key: bytes | None) -> Context:
    return Context(Settings.for_memory(64 * MIB), Runtime(), master_key=master_key)


def _store(directory: Path, attachment: Attachment) -> None:
    try:
        write_attachment(directory, attachment)
        sync_directory(directory.parent)
    except OSError as error:
        raise Error(
            error.errno, f"cannot write to {directory}: {error.strerror}; run 'lsfs attach'"
        ) from error


async def create(
    directory: Path, choice: BucketChoice, size_bytes: int | None, compression: str, retain_seconds: int
) -> None:
    """Makes a pool in the bucket, and attaches the directory to it. The caller holds the directory's lock."""
    size_bytes = parse_size(DEFAULT_BUCKET_SIZE) if size_bytes is None else size_bytes
    if not _LEAST_SIZE_BYTES <= size_bytes <= _MOST_SIZE_BYTES:
        raise Error(
            errno.EINVAL, f"a pool in a bucket may store from 1G to 256T, not {format_size(size_bytes)}"
        )
    if compression not in CODECS:
        raise Error(errno.EINVAL, f"compression is one of {', '.join(CODECS)}")
    if set(os.listdir(directory)) - {"lost+found"}:
        raise Error(errno.EEXIST, f"{directory} is not empty; choose a new directory for the pool")
    attachment, geometry = choice.attachment(None), Geometry.for_bucket()
    master_key, key_slots = new_keys(choice.secret, os.urandom)
    await attaching.create_in_bucket(
        _context(master_key),
        site_of(directory, attachment),
        geometry,
        size_bytes // geometry.slot_bytes,
        CODECS.index(compression),
        retain_seconds,
        (os.geteuid(), os.getegid()),
        key_slots,
    )
    _store(directory, attachment)


async def attach(directory: Path, choice: BucketChoice, read_only: bool, take_over: bool) -> str | None:
    """Attaches a directory whose lock is held. Returns a warning if writes of this host had to be set aside."""
    if read_only and take_over:
        raise Error(
            errno.EINVAL, "a host that only reads takes nothing over; leave out one of the two options"
        )
    before = read_attachment(directory)
    attachment = replace(choice.attachment(before), read_only=read_only)
    if before is None:
        BucketDirectory(directory, attachment).require_unused()
    elif before.url != attachment.url or before.is_set_aside:
        raise Error(errno.EEXIST, f"{directory} already belongs to {before.url}; choose a new directory")
    site = site_of(directory, attachment)
    context = _context(await unlock_in_bucket(site, Runtime(), choice.secret))
    set_aside = await attaching.attach(context, site, read_only, take_over)
    _store(directory, attachment)
    return set_aside and describe_set_aside(set_aside)
