"""The catalog's part of a check: every inode must be in one directory, under its name, or on the free list."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from engine.arrays import BLOCK_BYTES
from engine.errors import Corruption
from engine.maintenance.checking.report import CheckReport
from engine.metadata.checkpoint import Roots
from engine.volumes.catalog import Catalog
from engine.volumes.inode import ORPHANS, ROOT, Inode

_TOTALS = (
    "lun_count",
    "snapshot_count",
    "provisioned_blocks",
    "provisioned_slack",
    "mapped_blocks",
    "snapshot_mapped_blocks",
)


class CatalogCheck:
    """Checks the inodes, directories and pool totals, and lists the inodes that have maps or notes."""

    def __init__(self, catalog: Catalog, roots: Roots, report: CheckReport, repair: bool) -> None:
        self._catalog = catalog
        self._roots = roots
        self._report = report
        self._repair = repair
        self._listed = np.zeros(len(catalog.numbers()) + 1, np.int8)
        self._totals = dict.fromkeys(_TOTALS, 0)
        # Whether some inode, or a list that leads to one, is damaged.
        self.has_damage = False
        # The inodes that name each note, by the note's number.
        self.note_owners: dict[int, list[Inode]] = {}
        self._has_map = np.zeros(len(self._listed), np.bool_)

    def with_maps(self) -> Iterator[Inode]:
        """Yields the inodes in which `check` has found a map."""
        return (self._catalog.get(number) for number in range(len(self._has_map)) if self._has_map[number])

    def check(self) -> None:
        for number in chain([ORPHANS], self._catalog.numbers()):
            try:
                self._check_inode(self._catalog.get(number))
            except Corruption:
                self._report.note("unreadable inodes or directories")
                self.has_damage = True
        if self.has_damage:
            return
        free = self._roots.inode_free
        while 0 < free < len(self._listed) and not self._listed[free] and not self._catalog.get(free).mode:
            self._listed[free], free = 1, self._catalog.get(free).next
        misplaced_count = int((self._listed[ROOT + 1 :] != 1).sum()) + bool(free)
        self._report.note("inodes that are in no list, or in two", misplaced_count)
        for name, total in self._totals.items():
            if getattr(self._roots, name) != total:
                self._report.note("wrong totals for the pool", repaired=self._repair)
                setattr(self._roots, name, total)

    def _check_inode(self, inode: Inode) -> None:
        # These come before anything that may raise. A file whose name cannot be looked up is still in its directory.
        self._has_map[inode.id] = bool(inode.map.root or inode.patch.root or inode.map.mapped_blocks)
        if inode.note:
            self.note_owners.setdefault(inode.note, []).append(inode)
        if inode.is_directory or inode.id == ORPHANS:
            for child in map(self._catalog.get, self._catalog.children(inode)):
                self._listed[child.id] += 1 if child.parent == inode.id else 2
        if inode.name and self._catalog.lookup(inode.parent, inode.name) is not inode:
            self._report.note("names that a lookup does not find")
        size, totals = inode.stored_attributes.size, self._totals
        if inode.is_file and inode.is_snapshot:
            totals["snapshot_count"] += 1
            totals["snapshot_mapped_blocks"] += inode.map.mapped_blocks
        elif inode.is_file:
            totals["lun_count"] += 1
            totals["mapped_blocks"] += inode.map.mapped_blocks
            totals["provisioned_blocks"] += (size + BLOCK_BYTES - 1) // BLOCK_BYTES
            totals["provisioned_slack"] += -size % BLOCK_BYTES
