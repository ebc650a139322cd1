"""Builds the parts of an open pool, from the bottom up, and gives each its collaborators."""

from engine.context import Context
from engine.datapath.flush import Flusher
from engine.datapath.read import Reader
from engine.datapath.space import Space
from engine.datapath.write import Writer
from engine.datapath.write_cache import WriteCache
from engine.datapath.write_log import WriteLog
from engine.dedup.index import Index
from engine.maintenance.blame import Blame
from engine.maintenance.collector import Collector
from engine.maintenance.evacuate import Evacuator
from engine.maintenance.release import Releaser
from engine.maintenance.reshape import Reshaper
from engine.maintenance.scrub import Scrubber
from engine.maintenance.upkeep import Upkeep
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import open_metadata
from engine.storage.members import Members
from engine.volumes.apply import Applier
from engine.volumes.catalog import Catalog
from engine.volumes.inspect import Inspector
from engine.volumes.namespace import Namespace
from engine.volumes.ranges import Ranges
from engine.volumes.receive import Receiver
from engine.volumes.send import Sender
from engine.volumes.snapshots import Snapshots


class Pool:
    def __init__(self, context: Context, members: Members) -> None:
        self.context, self.members = context, members
        self.metadata = metadata = open_metadata(context, members)
        store, codec = metadata.store, members.label.codec

        self.blocks = blocks = VirtualBlocks(store, metadata.segments.descriptors)
        self.trees = trees = Tree(store, blocks.counts, context.counters)
        self.catalog = catalog = Catalog(store, members.label.pool_id)

        self.cache = cache = WriteCache(context.settings.batch_blocks, max(4, metadata.destager.step_pages))
        self.space = space = Space(context, members, metadata, cache)
        self.index = index = Index(context, metadata, blocks, members.geometry.slot_bytes, space.spare_bytes)
        self.flusher = flusher = Flusher(
            context, metadata, cache, trees, blocks, index, codec, catalog.save_flushed
        )
        self.log = log = WriteLog(context, members, metadata, flusher.drain)
        self.reader = reader = Reader(context, metadata, cache, trees, blocks)
        self.writer = writer = Writer(context, metadata, cache, flusher, log, space, reader)

        self.applier = Applier(catalog, trees, flusher)
        self.namespace = namespace = Namespace(context, catalog, writer, self.applier, space)
        self.ranges = Ranges(context, namespace, writer, reader, space)
        self.snapshots = Snapshots(context, namespace, log)
        self.inspector = Inspector(trees, blocks)
        self.sender = Sender(context, self.inspector, reader)
        self.receiver = Receiver(namespace, self.snapshots, self.ranges, writer, reader)

        self.releaser = releaser = Releaser(context, metadata, trees, blocks, index, space)
        evacuator = Evacuator(context, metadata, blocks, codec)
        self.collector = collector = Collector(
            context, metadata, space, flusher, namespace, releaser, evacuator
        )
        self.upkeep = Upkeep(context, metadata, log, flusher, space, namespace, index, collector)
        self.scrubber = Scrubber(
            context, members, metadata, log, blocks, index, releaser, Blame(catalog, trees, blocks)
        )
        self.reshaper = Reshaper(context, members, metadata, log, space, collector)

        # What is wrong with the pool, such that writing to it could make things worse.
        self.damage = metadata.damage + [
            c.summaries.damage for c in (trees.counts, blocks.counts) if c.summaries.damage
        ]
