"""Builds the two lowest layers of an open pool: its stores, and the page store on those."""

from typing import NamedTuple

from engine.bucket.storage import BucketStorage, Link
from engine.context import Context
from engine.metadata.caches import Caches
from engine.metadata.recovery import Metadata, format_metadata, open_metadata
from engine.storage.features import Feature
from engine.storage.fetcher import Fetcher
from engine.storage.members import Members
from engine.storage.on_members import MemberStorage
from engine.storage.reads import Reads


class Foundation(NamedTuple):
    """The stores of an open pool, and the metadata that has been recovered from them."""

    storage: MemberStorage | BucketStorage
    metadata: Metadata


def _storage(
    context: Context,
    members: Members,
    reads: Reads,
    fetcher: Fetcher,
    caches: Caches,
    trusted: bool,
    link: Link | None,
) -> MemberStorage | BucketStorage:
    if link:
        return BucketStorage(context, members, reads, fetcher, caches.ledger, trusted, link)
    return MemberStorage(context, members, reads, fetcher, caches.ledger, trusted)


def open_foundation(
    context: Context,
    members: Members,
    reads: Reads,
    trusted: bool = True,
    even_if_outdated: bool = False,
    link: Link | None = None,
) -> Foundation:
    """Blocking call. Reads the last checkpoint. `MemberStorage` and `open_metadata` explain the two flags."""
    caches = Caches(context.settings)
    fetcher = Fetcher(context, caches.trim)
    storage = _storage(context, members, reads, fetcher, caches, trusted, link)
    stores = (storage.checkpoints, storage.segments, storage.segment_reader)
    return Foundation(storage, open_metadata(context, *stores, caches, fetcher, even_if_outdated))


def format_foundation(
    context: Context, members: Members, reads: Reads, link: Link | None = None
) -> Foundation:
    """Blocking call. Stores a first, empty checkpoint on blank members, and opens it."""
    caches = Caches(context.settings)
    storage = _storage(context, members, reads, Fetcher(context, caches.trim), caches, True, link)
    format_metadata(storage.checkpoints, has_ledger=Feature.LEDGER in members.label.features)
    return open_foundation(context, members, reads, link=link)
