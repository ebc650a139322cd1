"""The caches of metadata. A prepared transaction pins what it has read in all of them."""

from engine.metadata.location_cache import LocationCache
from engine.metadata.page_cache import PageCache
from engine.settings import Settings
from engine.storage.ledger.region_cache import RegionCache

# The most pages that one transaction pins: so many for each block of a batch, and so many besides.
_PINNED_PER_BLOCK, _PINNED_BESIDES = 12, 2048


class Caches:
    def __init__(self, settings: Settings) -> None:
        self.pages = PageCache(
            settings.cached_pages, _PINNED_PER_BLOCK * settings.batch_blocks + _PINNED_BESIDES
        )
        self.locations = LocationCache(settings.translation_entries)
        self.ledger = RegionCache(settings.ledger_bytes)

    def trim(self) -> None:
        """Evicts what the caches took in beyond their sizes while a transaction was being prepared."""
        self.locations.trim()
        self.ledger.trim()
        self.pages.trim()
