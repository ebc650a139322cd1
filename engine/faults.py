"""What the pool is known to have lost, and what it cannot read at present. Health is derived from it."""

from dataclasses import dataclass, field


@dataclass
class Faults:
    """The blocks, pages and regions whose reads have failed. Any part that meets a failure adds to it."""

    # Virtual blocks and pages whose stored bytes are wrong beyond repair. Each leaves its set when it is freed.
    lost_blocks: set[int] = field(default_factory=set)
    lost_pages: set[int] = field(default_factory=set)
    lost_regions: set[int] = field(default_factory=set)
    # Blocks and pages that give no answer although their device does. They count again once they can be read.
    unreadable_blocks: set[int] = field(default_factory=set)
    unreadable_pages: set[int] = field(default_factory=set)
    unreadable_regions: set[int] = field(default_factory=set)
    # Faults that the sets do not name, such as those of an earlier mount. Only a scrub can clear these.
    unlisted_loss: bool = False
    unlisted_unreadable: bool = False
    # Set by background work that passed over something unreadable, so that it is woken to try again.
    work_postponed: bool = False

    @property
    def has_loss(self) -> bool:
        return bool(self.lost_blocks or self.lost_pages or self.lost_regions or self.unlisted_loss)

    @property
    def has_unreadable(self) -> bool:
        return self.unlisted_unreadable or any(
            (self.unreadable_blocks, self.unreadable_pages, self.unreadable_regions)
        )

    def clear_blocks(self, addresses: list[int]) -> None:
        self.lost_blocks.difference_update(addresses)
        self.unreadable_blocks.difference_update(addresses)

    def clear_region(self, region: int) -> None:
        self.lost_regions.discard(region)
        self.unreadable_regions.discard(region)

    def clear_page(self, page: int) -> None:
        self.lost_pages.discard(page)
        self.unreadable_pages.discard(page)
