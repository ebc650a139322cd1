"""Finds the pages that give no answer, and gives them up if the owner decides so. Nothing else may be running."""

import contextlib
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from engine.arrays import NO_WORDS, Words, slices
from engine.encoding.cell_words import kind_of
from engine.errors import Corruption, Unavailable
from engine.metadata.pages import describe
from engine.metadata.recovery import Metadata
from engine.patience import thoroughly, unless_unreadable
from engine.storage.fetcher import each
from engine.storage.ledger.directory import FIRST_DESCRIPTOR_REGION, FIRST_DIRECTORY_REGION, describe_region
from engine.storage.ledger.giving_up import give_up_regions
from engine.volumes.catalog import Catalog

_PAGES_PER_LOOK = 64


@dataclass
class Unreadable:
    """The regions and pages that a survey could not read."""

    # Damaged regions count too: no other repair can replace those.
    regions: list[int] = field(default_factory=list)
    pages: list[int] = field(default_factory=list)

    def describe(self) -> list[str]:
        return [*map(describe_region, self.regions), *map(describe, self.pages)]

    @property
    def may_hide_more(self) -> bool:
        """Whether another survey may find more once these are given up."""
        return any(region >= FIRST_DIRECTORY_REGION for region in self.regions)


async def survey(metadata: Metadata) -> Unreadable:
    """Reads every stored page, and returns what is unreadable.

    Raises Unavailable if a whole device gives no answer.
    """
    store, look, found = metadata.store, metadata.fetcher.look, Unreadable()

    def is_unreadable(page: int) -> bool:
        try:
            with contextlib.suppress(Corruption):
                store.stored.read(page)
        except Unavailable as error:
            if not error.is_lasting:
                raise
            return True
        return False

    async def try_pages(listed: Words) -> None:
        for pages in slices(listed, _PAGES_PER_LOOK):
            try:
                unreadable = await thoroughly(partial(look, partial(each, is_unreadable, pages.tolist())))
            except Unavailable as error:
                if error.device_down:
                    raise
                unreadable = [
                    await unless_unreadable(partial(look, partial(is_unreadable, page))) is not False
                    for page in pages.tolist()
                ]
            found.pages += pages[unreadable].tolist()

    def pages_in(region: int) -> Words:
        if table := metadata.checkpoints.ledger.table_of(region):
            table.rows_in(region)
            return NO_WORDS
        return store.table.stored(region)[0]

    logged = np.unique(store.table.logged()[0])
    await try_pages(logged)
    async for region, _ in store.table.regions.directory.scan(found.regions):
        pages = None
        with contextlib.suppress(Corruption):
            pages = await unless_unreadable(partial(look, partial(pages_in, region)))
        if pages is None:
            found.regions.append(region)
        else:
            await try_pages(pages[~np.isin(pages, logged)])
    return Unreadable(sorted(set(found.regions)), sorted(found.pages))


async def give_up(metadata: Metadata, unreadable: Unreadable, catalog: Catalog) -> None:
    """Durably marks the regions and pages as lost.

    A repair must follow, since what they referred to is still counted.
    """
    store = metadata.store
    of_ledger = [region for region in unreadable.regions if region >= FIRST_DESCRIPTOR_REGION]
    await give_up_regions(metadata.checkpoints.ledger, of_ledger)
    for region in sorted(set(unreadable.regions).difference(of_ledger)):
        # New files need the pages beyond the end of the catalog to be blank.
        first = region * store.table.regions.entries
        ends = [
            kind.first_page + count for kind, count in catalog.page_counts().items() if kind == kind_of(first)
        ]
        await store.table.give_up(region, ends[0] - first if ends else store.table.regions.entries)
    # These come first, and need no room: the journal has some set aside for every page with deltas.
    with_deltas = set(filter(store.deltas.has, unreadable.pages))
    for page in with_deltas:
        store.give_up(page)
    await metadata.journal.checkpoint()
    for page in unreadable.pages:
        if page not in with_deltas:
            await metadata.destager.room()
            store.give_up(page)
    await metadata.destager.checkpoint()
