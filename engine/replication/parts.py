"""Builds the parts of replication for one open pool."""

from collections.abc import Callable

from engine.context import Context
from engine.datapath.space import Space
from engine.datapath.write import Writer
from engine.datapath.write_log import Commits
from engine.replication.drafts import Drafts
from engine.replication.lineages import Lineages
from engine.replication.promotion import Promotion
from engine.replication.protection import Protection
from engine.replication.receiving import Receiving
from engine.replication.records import Record
from engine.replication.sending import Sending
from engine.replication.stored_blocks import StoredBlocks
from engine.volumes.files import Files
from engine.volumes.inspect import Inspector
from engine.volumes.namespace import Namespace
from engine.volumes.notes import Notes
from engine.volumes.ranges import Ranges
from engine.volumes.snapshots import Snapshots


class Replication:
    """The parts of replication. A caller must have awaited `notes.load` before it uses any of the others."""

    def __init__(
        self,
        context: Context,
        pool_id: bytes,
        epoch: Callable[[], int],
        notes: Notes[Record],
        stored: StoredBlocks,
        namespace: Namespace,
        snapshots: Snapshots,
        inspector: Inspector,
        files: Files,
        ranges: Ranges,
        writer: Writer,
        space: Space,
        log: Commits,
    ) -> None:
        self.pool_id, self.notes = pool_id, notes
        self.lineages = lineages = Lineages(context, namespace, notes)
        self.protection = Protection(context, pool_id, notes, lineages, snapshots, epoch)
        self.promotion = Promotion(context, namespace, notes, lineages, snapshots)
        self.drafts = Drafts(context, namespace, notes, lineages, snapshots, ranges, writer)
        self.sending = Sending(context, pool_id, namespace, inspector, lineages, self.protection, stored)
        self.receiving = Receiving(
            context, notes, lineages, self.drafts, stored, snapshots, files, space, log
        )
