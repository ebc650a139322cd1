"""Does to the catalog and the maps what an exclusive operation says. Clients and replay both come through here."""

import stat
from dataclasses import dataclass, field

from engine.arrays import BLOCK_BYTES, words
from engine.datapath.flush import Flusher
from engine.datapath.lun import Attributes, new_patch
from engine.datapath.map_changes import clear_blocks, drop_patch, prepare_clear_blocks
from engine.datapath.operations import (
    Annotate,
    Clear,
    Clone,
    Copy,
    Create,
    Destroy,
    ExclusiveOperation,
    Rename,
    Share,
    Unlink,
)
from engine.errors import Corruption
from engine.invariants import require
from engine.mapping import ranges
from engine.mapping.entries import Map
from engine.mapping.tree import Tree
from engine.reading.views import Views
from engine.storage.fetcher import each
from engine.volumes.catalog import Catalog
from engine.volumes.inode import ORPHANS, Inode


@dataclass
class Outcome:
    """The inodes that an operation created, those that it left without a name, and those whose notes it set."""

    made: list[Inode] = field(default_factory=list)
    orphaned: list[Inode] = field(default_factory=list)
    annotated: list[Inode] = field(default_factory=list)


class Applier:
    """Carries out exclusive operations. Each was checked when it was built, so none is refused here."""

    def __init__(self, catalog: Catalog, trees: Tree, views: Views, flusher: Flusher) -> None:
        self._catalog = catalog
        self._trees = trees
        self._views = views
        self._flusher = flusher

    def prepare(self, operation: ExclusiveOperation) -> ExclusiveOperation:
        """The look for `apply`. It returns the operation."""
        match operation:
            case Create():
                self._prepare_create(operation)
            case Unlink():
                self._prepare_orphan(operation.inode)
            case Destroy():
                each(self._catalog.prepare_unlink, each(self.existing, operation.inodes))
            case Rename():
                self._prepare_rename(operation)
            case Clear():
                self._prepare_clear(operation)
            case Share():
                self._prepare_share(operation)
            case Clone():
                self._catalog.prepare_allocation(len(operation.copies))
                each(self._prepare_copy, operation.copies)
            case Annotate():
                self.prepare(operation.clone)
                each(self.existing, [note.inode for note in operation.notes if note.inode > 0])
                each(self._catalog.prepare_note, [note.number for note in operation.notes])
        return operation

    def apply(self, operation: ExclusiveOperation) -> Outcome:
        """Does an operation. It must run within a transaction, while the write cache is empty."""
        outcome = Outcome()
        match operation:
            case Create():
                outcome.made.append(self._create(operation))
            case Unlink():
                self._orphan(self.existing(operation.inode), operation.time_ns, outcome)
            case Destroy():
                for number in operation.inodes:
                    self._destroy(self.existing(number))
            case Rename():
                self._rename(operation, outcome)
            case Clear():
                self._clear(operation)
            case Share():
                self._share(operation)
            case Clone():
                for copy in operation.copies:
                    self._copy(copy, operation.time_ns, outcome)
            case Annotate():
                outcome = self.apply(operation.clone)
                for note in operation.notes:
                    inode = self.existing(note.inode) if note.inode > 0 else outcome.made[~note.inode]
                    self._catalog.set_note(inode, note.number, note.content)
                    outcome.annotated.append(inode)
        return outcome

    def existing(self, number: int) -> Inode:
        inode = self._catalog.get(number)
        if not inode.mode and number != ORPHANS:
            raise Corruption(f"an operation names inode {number}, which is free")
        return inode

    def _directory(self, number: int, time_ns: int) -> Inode:
        """Returns a directory whose entries are about to change, with its times set."""
        directory = self.existing(number)
        if number != ORPHANS:
            directory.mtime_ns = directory.ctime_ns = time_ns
        return directory

    def _prepare_orphan(self, number: int) -> None:
        self._catalog.prepare_unlink(self.existing(number))
        self._catalog.prepare_link(self._catalog.get(ORPHANS), b"")

    def _orphan(self, inode: Inode, time_ns: int, outcome: Outcome) -> None:
        self._directory(inode.parent, time_ns)
        self._catalog.set_note(inode, 0, b"")
        inode.ctime_ns = time_ns
        self._catalog.unlink(inode)
        self._catalog.link(inode, self._catalog.get(ORPHANS), b"")
        outcome.orphaned.append(inode)

    def _prepare_create(self, create: Create) -> None:
        self._catalog.prepare_allocation(1)
        self._catalog.prepare_link(self.existing(create.parent), create.name)
        if create.content:
            self._flusher.prepare_now(Inode(0), {0: create.content.ljust(BLOCK_BYTES, b"\0")})

    def _create(self, create: Create) -> Inode:
        times = (create.time_ns,) * 3
        inode = self._catalog.allocate(
            Attributes(len(create.content), create.mode, create.uid, create.gid, *times)
        )
        self._views.withdraw(inode.id)
        if create.content:
            self._flusher.store_now(inode, {0: create.content.ljust(BLOCK_BYTES, b"\0")})
        self._catalog.link(inode, self._directory(create.parent, create.time_ns), create.name)
        return inode

    def _destroy(self, inode: Inode) -> None:
        self._catalog.unlink(inode)
        self._trees.detach(inode.map)
        drop_patch(self._trees, inode)
        self._catalog.free(inode)

    def _prepare_rename(self, rename: Rename) -> None:
        inode = self.existing(rename.inode)
        self._catalog.prepare_unlink(inode)
        self._catalog.prepare_link(self.existing(inode.parent), b"")
        self._catalog.prepare_link(self.existing(rename.parent), rename.name)
        if rename.replaced:
            self._prepare_orphan(rename.replaced)

    def _rename(self, rename: Rename, outcome: Outcome) -> None:
        inode, time_ns = self.existing(rename.inode), rename.time_ns
        old_parent, old_name = self._directory(inode.parent, time_ns), inode.name
        inode.ctime_ns = time_ns
        self._catalog.unlink(inode)
        if rename.exchange:
            other = self.existing(rename.replaced)
            other.ctime_ns = time_ns
            self._catalog.unlink(other)
            self._catalog.link(other, old_parent, old_name)
        elif rename.replaced:
            self._orphan(self.existing(rename.replaced), time_ns, outcome)
        self._catalog.link(inode, self._directory(rename.parent, time_ns), rename.name)

    def _prepare_clear(self, clear: Clear) -> None:
        inode = self.existing(clear.lun)
        prepare_clear_blocks(self._trees, inode, clear.first_block, clear.block_count)
        if clear.edges:
            self._flusher.prepare_now(inode, clear.edges)
            # Clearing may take an edge's leaf out of the patch, and then the block goes into the map.
            self._trees.prepare(inode.map, words(*sorted(clear.edges)))

    def _clear(self, clear: Clear) -> None:
        inode = self.existing(clear.lun)
        clear_blocks(self._trees, inode, clear.first_block, clear.block_count)
        if clear.edges:
            self._flusher.store_now(inode, clear.edges)
        self._modified(inode, clear.size, clear.time_ns)

    def _prepare_share(self, share: Share) -> None:
        for number, block in ((share.source, share.source_block), (share.target, share.target_block)):
            ranges.prepare_share(
                self._trees, self.existing(number).map, block, (share.level, share.entry_count)
            )

    def _share(self, share: Share) -> None:
        source, target = self.existing(share.source), self.existing(share.target)
        require(
            not (source.patch.root or target.patch.root), "files that share blocks have no deferred writes"
        )
        step = (share.level, share.entry_count)
        ranges.share(self._trees, source.map, share.source_block, target.map, share.target_block, step)
        self._catalog.save(source)
        self._modified(target, share.size, share.time_ns)

    def _modified(self, inode: Inode, size: int, time_ns: int) -> None:
        self._views.withdraw(inode.id)
        inode.size = size
        inode.mtime_ns = inode.ctime_ns = time_ns
        self._catalog.save(inode)

    def _prepare_copy(self, copy: Copy) -> None:
        self.existing(copy.source)
        self._catalog.prepare_link(self.existing(copy.parent), copy.name)
        if copy.replaced:
            self._prepare_orphan(copy.replaced)

    def _copy(self, copy: Copy, time_ns: int, outcome: Outcome) -> None:
        source = self.existing(copy.source)
        # A rolled-back LUN keeps its owner and its note, and counts as modified. A copy is as old as its source.
        owner = self.existing(copy.replaced) if copy.replaced else source
        mtime_ns = time_ns if copy.replaced else source.mtime_ns
        mode = stat.S_IFREG | copy.permissions
        attributes = Attributes(source.size, mode, owner.uid, owner.gid, time_ns, mtime_ns, time_ns)
        inode = self._catalog.allocate(attributes, copy.identity or None)
        self._views.withdraw(inode.id)
        inode.map = Map(source.map.root, source.map.height, source.map.mapped_blocks)
        inode.patch = new_patch(source.patch.root)
        self._trees.reference(words(inode.map.root, inode.patch.root))
        if copy.replaced:
            inode.note = owner.note
            self._orphan(owner, time_ns, outcome)
        self._catalog.link(inode, self._directory(copy.parent, time_ns), copy.name)
        outcome.made.append(inode)
