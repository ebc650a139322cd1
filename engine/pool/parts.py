"""Builds the parts of an open pool, from the bottom up, and gives each its collaborators."""

from collections.abc import Callable
from functools import partial

from engine.bucket.storage import BucketStorage
from engine.chore import Chore, Wakeup
from engine.context import Context
from engine.datapath.block_reader import BlockReader
from engine.datapath.completion import Completer
from engine.datapath.flush import Flusher
from engine.datapath.order import Order
from engine.datapath.read import Reader
from engine.datapath.reduction import Reducer
from engine.datapath.retention import Retention
from engine.datapath.routing import Router
from engine.datapath.space import Space
from engine.datapath.write import Writer
from engine.datapath.write_cache import WriteCache
from engine.datapath.write_log import Commits, WriteLog
from engine.dedup.index import Index
from engine.errors import Corruption, Unavailable
from engine.maintenance.blame import Blame
from engine.maintenance.bucket_upkeep import BucketUpkeep
from engine.maintenance.cache_sizing import CacheSizing, new_block_cache
from engine.maintenance.collector import Collector
from engine.maintenance.contents import Inventory
from engine.maintenance.evacuate import Evacuator
from engine.maintenance.optimizing.optimizer import Optimizer
from engine.maintenance.paging import Paging
from engine.maintenance.prober import Prober
from engine.maintenance.publisher import Publisher
from engine.maintenance.release import Releaser
from engine.maintenance.reshaping.rebuild import Rebuild
from engine.maintenance.reshaping.reshaper import Reshaper
from engine.maintenance.reshaping.tiering import Tiering
from engine.maintenance.restore import Restorer
from engine.maintenance.scrub import Scrubber
from engine.maintenance.upgrade import Upgrader
from engine.maintenance.upkeep import Upkeep
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.pool.foundation import Foundation
from engine.reading.views import Views
from engine.replication.parts import Replication
from engine.replication.records import decode_record
from engine.replication.stored_blocks import StoredBlocks
from engine.storage.features import Feature
from engine.storage.members import Member
from engine.storage.on_members import MemberStorage
from engine.volumes.apply import Applier
from engine.volumes.catalog import Catalog
from engine.volumes.deferred import Merger
from engine.volumes.files import Files
from engine.volumes.inspect import Inspector
from engine.volumes.namespace import Namespace
from engine.volumes.notes import Notes
from engine.volumes.preloader import Preloader
from engine.volumes.ranges import Ranges
from engine.volumes.receive import Receiver
from engine.volumes.send import Sender
from engine.volumes.snapshots import Snapshots


class Pool:
    """Holds the parts of one open pool. `engine.pool.lifecycle.open_pool` recovers it and starts its tasks."""

    def __init__(
        self, context: Context, foundation: Foundation, on_dismissed: Callable[[Member], None] | None = None
    ) -> None:
        """`on_dismissed` is told, on a worker thread, of each member that leaves the pool."""
        self.context = context
        self.storage, self.metadata = storage, metadata = foundation
        self.members = members = storage.members
        store, fetcher, codec = metadata.store, metadata.fetcher, members.label.codec

        is_paged = Feature.PAGED_SUMMARIES in members.features
        self.blocks = blocks = VirtualBlocks(store, metadata.segments.descriptors, context.faults, is_paged)
        views = Views(store.frames)
        self.trees = trees = Tree(store, blocks.counts, views, context, is_paged)
        self.catalog = catalog = Catalog(store, members.label.pool_id)

        self.cache = cache = WriteCache(
            context.settings.batch_blocks,
            max(4, metadata.destager.step_pages),
            views,
            context.cipher.fingerprint_key,
        )
        shortage = Wakeup()
        self.space = space = Space(context, metadata, cache, shortage)
        self.index = index = Index(context, metadata, blocks, space.spare_bytes, is_paged)
        self.paging = paging = Paging(context, members, metadata, trees, blocks, index, space)
        self.block_reader = block_reader = BlockReader(context, metadata, cache, trees, blocks)
        self.block_cache = block_cache = new_block_cache(context.settings)
        self.cache_sizing = CacheSizing(context.settings, block_cache, store, index)
        self.reader = reader = Reader(context, metadata, cache, views, block_cache, block_reader)
        reducer = Reducer(context, metadata, blocks, index, block_reader, codec)
        router = Router(context, members, fetcher, trees)
        completer = Completer(context, fetcher, cache, reader, block_reader, router)
        self.flusher = flusher = Flusher(
            context, metadata, cache, trees, blocks, index, completer, reducer, router, catalog.save_flushed
        )
        self.log = log = WriteLog(context, storage.write_log, metadata, flusher.drain)
        commits: Commits = log
        # Only a pool in a bucket has this, and only a pool on members has a reshaper and an upgrader.
        self.bucket: BucketUpkeep | None = None
        if isinstance(storage, BucketStorage):
            publisher = Publisher(context, storage, metadata, log, cache)
            self.bucket = BucketUpkeep(context, storage, log, publisher, reader.path.forget_placements)
            commits = publisher if storage.link.syncs_to_bucket else log
        self.retention = Retention(context, metadata, cache, log)
        self.order = order = Order(context, metadata, cache, flusher, log, self.retention)
        self.writer = writer = Writer(
            context, fetcher, members, cache, flusher, log, order, space, trees, views, block_reader
        )

        self.applier = Applier(catalog, trees, views, flusher)
        self.merger = merger = Merger(context, metadata, catalog, trees, flusher, space, router, block_reader)
        self.namespace = namespace = Namespace(context, fetcher, catalog, order, self.applier, space)
        self.ranges = Ranges(context, namespace, writer, reader, block_reader, space)
        self.snapshots = Snapshots(context, namespace, commits)
        self.inspector = Inspector(trees, blocks, namespace, merger, store.frames)
        self.sender = Sender(context, trees, self.inspector, reader)
        self.receiver = Receiver(namespace, self.snapshots, self.ranges, writer, reader)
        self.preloader = Preloader(context, metadata, catalog, trees, blocks)
        self.files = Files(
            context,
            metadata,
            space,
            namespace,
            reader,
            writer,
            commits,
            flusher,
            self.ranges,
            self.inspector,
            self.preloader,
        )
        self.replication = Replication(
            context,
            members.label.pool_id,
            lambda: storage.link.ownership.head.epoch if isinstance(storage, BucketStorage) else 0,
            Notes(context, members, namespace, commits, decode_record, lambda: members.label.version == 1),
            StoredBlocks(context, metadata, trees, blocks, index, reader, block_reader),
            namespace,
            self.snapshots,
            self.inspector,
            self.files,
            self.ranges,
            writer,
            space,
            log,
        )

        self.releaser = releaser = Releaser(context, metadata, trees, blocks, index, space)
        inventory = Inventory(context, metadata, blocks)
        evacuator = Evacuator(context, metadata, blocks, inventory, codec)
        self.collector = collector = Collector(
            context, metadata, space, flusher, namespace, releaser, evacuator, shortage
        )
        self.optimizer = Optimizer(
            context, metadata, catalog, trees, blocks, index, space, collector, codec, reader.count_requests
        )
        self.blame = blame = Blame(context, fetcher, catalog, trees, blocks)
        restorer = Restorer(context, metadata, blocks, index, block_reader, paging)
        self.scrubber = Scrubber(
            context, storage, metadata, log, trees, blocks, inventory, restorer, releaser, merger, blame
        )
        self.upgrader: Upgrader | None = None
        self.reshaper: Reshaper | None = None
        self.tiering: Tiering | None = None
        self.member_chores: tuple[Chore, ...] = ()
        if isinstance(storage, MemberStorage):
            self.upgrader = Upgrader(context, storage, metadata, space, paging)
            start_rebuild = partial(Rebuild, context, storage, inventory, restorer)
            self.tiering = tiering = Tiering(context, storage, metadata, collector)
            self.reshaper = Reshaper(
                context,
                storage,
                metadata,
                log,
                space,
                collector,
                blocks,
                blame,
                tiering,
                start_rebuild,
                on_dismissed,
            )
            self.member_chores = (self.reshaper.chore, self.upgrader.chore, tiering.chore)
        self.upkeep = Upkeep(
            context,
            metadata,
            log,
            flusher,
            space,
            namespace,
            index,
            collector,
            self.optimizer,
            self.upgrader,
            self.tiering,
        )
        postponed = (collector.chore, merger.chore, *self.member_chores)
        self.prober = Prober(context, storage, metadata, blocks, block_reader, postponed)

        # What is wrong with the pool, such that writing to it could make things worse.
        summaries = (counts.summaries.fault for counts in (trees.counts, blocks.counts))
        self.faults: list[Corruption | Unavailable] = [*metadata.faults, *filter(None, summaries)]
        # Descriptions of the pages that were given up as the pool was opened.
        self.given_up: list[str] = []

    @property
    def damage(self) -> list[str]:
        return [str(fault) for fault in self.faults]

    @property
    def no_answer(self) -> Unavailable | None:
        return next((fault for fault in self.faults if isinstance(fault, Unavailable)), None)
