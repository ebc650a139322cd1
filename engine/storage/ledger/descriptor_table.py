"""The descriptors of all slots. Reading one is a look, and changing one reads nothing.

Only the descriptors of segments that are new, or held, are sure to be in memory. Taking live bytes from another
leaves a *debit*, which checkpoints store like a row until it can be paid. So a row never has too few live bytes.
"""

import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from functools import partial

import numpy as np
import trio

from engine.arrays import Mask, Words, totals
from engine.context import Context
from engine.errors import Corruption, Unavailable
from engine.invariants import require
from engine.patience import unless_unreadable
from engine.storage.descriptors import (
    BIRTH_MASK,
    COUNTED_KINDS,
    FREE,
    LIVE_MASK,
    PLAIN_WORDS,
    SETTLED,
    STRIPED_KINDS,
    Descriptor,
    DescriptorRows,
    Kind,
    link_word,
    shape_word,
    usage_word,
)
from engine.storage.fetcher import Fetcher
from engine.storage.ledger.slot_rows import SlotRows, by_slot, key_of, keys_of, raise_if_passing, slot_of
from engine.storage.ledger.table import Row
from engine.storage.ledger.tallies import Tallies
from engine.storage.ledger.vacancy import Vacancy

_MOST_DEBITS, _DEBITS_PER_LOOK = 256, 64


def _paid(usage: int, amount: int) -> int:
    """Returns a usage word with `amount` added to its live bytes.

    A count that goes below 0 was wrong. Its segment may hold anything, so it must not look empty.
    """
    live = (usage & LIVE_MASK) + amount
    return usage & ~LIVE_MASK | (min(live, LIVE_MASK) if live >= 0 else 1)


class Descriptors:
    """Reads and changes descriptors, and keeps the tallies and the free slots in step.

    Its length is the number of ordinary slots. `high` and `free_count` leave out the fast tier too.
    """

    def __init__(
        self,
        context: Context,
        fetcher: Fetcher,
        table: SlotRows,
        tallies: Tallies,
        vacancy: Vacancy,
        trusted: bool,
    ) -> None:
        """`trusted` is False for a repair: until the recount, a segment counted as empty may hold live bytes."""
        self._faults, self._fetcher = context.faults, fetcher
        self.table, self.tallies, self.vacancy = table, tallies, vacancy
        self.live_bytes, self.segment_count = tallies.live_bytes, tallies.segment_count
        self.has_ids = table.width > PLAIN_WORDS
        self._trusted = trusted
        # How many segments have been opened.
        self.clock = 0
        self._holds: Counter[int] = Counter()
        self._held: dict[int, Descriptor] = {}
        self.debits: dict[int, int] = {}
        self.changed_debits: set[int] = set()
        self._unpayable_count = 0
        # Slots of the table that hold no region any more.
        self._abandoned: set[int] = set()
        # What the slots held that have been retired, and are not free yet.
        self.retired: dict[int, Descriptor] = {}

    def __len__(self) -> int:
        return self.vacancy.ordinary.slot_count

    @property
    def high(self) -> int:
        """The number of the first ordinary slot from which on none has been used."""
        return self.vacancy.ordinary.high

    @property
    def free_count(self) -> int:
        return self.vacancy.ordinary.count

    @property
    def fast_count(self) -> int:
        return self.vacancy.fast.slot_count

    @property
    def fast_free_count(self) -> int:
        return self.vacancy.fast.count

    @property
    def unsettled_bytes(self) -> int:
        return self.live_bytes[Kind.DATA] - self.tallies.settled_bytes

    def are_slots(self, numbers: Words) -> Mask:
        exist: Mask = (numbers >= -self.fast_count) & (numbers < len(self))
        return exist

    def _may_be_used(self, slot: int) -> bool:
        return -self.vacancy.fast.high <= slot < self.vacancy.ordinary.high

    def get(self, slot: int) -> Descriptor:
        """A look that returns the descriptor of a slot. A number that is no slot counts as a free one."""
        if not self._may_be_used(slot):
            return FREE
        return self._held.get(slot) or Descriptor(*self.table.get(key_of(slot)))

    def peek(self, slot: int) -> Descriptor | None:
        """Returns a descriptor if it is in memory. Any thread may call it."""
        if not self._may_be_used(slot):
            return FREE
        row = self._held.get(slot) or self.table.peek(key_of(slot))
        return Descriptor(*row) if row else None

    async def fetch(self, slot: int) -> Descriptor:
        """Returns a descriptor, which stays in memory until the caller next awaits."""
        return await self._fetcher.look(partial(self.get, slot))

    async def preload(self, slots: set[int]) -> None:
        """Brings descriptors into memory for `peek`, as far as they can be read and fit."""

        def load(slot: int) -> None:
            with contextlib.suppress(Corruption, Unavailable):
                self.get(slot)

        if any(self.peek(slot) is None for slot in slots):
            await self._fetcher.look_each(load, sorted(slots))

    def rows(self, slots: Words) -> DescriptorRows:
        """A look that returns descriptors, with their debits. A number that is no slot counts as a free one."""
        words = np.zeros((len(slots), self.table.width), np.int64)
        used = (slots >= -self.vacancy.fast.high) & (slots < self.high)
        words[used] = self.table.rows_at(keys_of(slots[used]))
        return self._with_debits(DescriptorRows(slots, words))

    async def fetch_rows(self, slots: Words) -> DescriptorRows:
        return await self._fetcher.look(partial(self.rows, slots))

    def in_memory(self) -> DescriptorRows:
        """Returns the slots in use whose rows are unfiled or held, in order."""
        table = self.table
        rows = np.concatenate((np.column_stack(table.held_rows()), table.unfiled_rows()))
        return by_slot(rows[rows[:, 1] != 0])

    def _with_debits(self, rows: DescriptorRows) -> DescriptorRows:
        if self.debits:
            for index in (np.isin(rows.slots, list(self.debits)) & (rows.shapes != 0)).nonzero()[0].tolist():
                rows.words[index, 1] = _paid(rows.words.item(index, 1), self.debits[rows.slots.item(index)])
        return rows

    def stretches(self) -> list[tuple[bool, int]]:
        """Returns the tier and the number of each stretch that may be in use."""
        tiers = ((True, self.vacancy.fast), (False, self.vacancy.ordinary))
        length = self.table.stretch_slots
        return [(is_fast, stretch) for is_fast, tier in tiers for stretch in range(-(-tier.high // length))]

    async def in_stretch(self, is_fast: bool, stretch: int, skipped: list[int]) -> DescriptorRows:
        """Returns the descriptors in use in a stretch.

        Regions that stay unreadable are added to `skipped`, and a failure that may soon pass is raised.
        """
        await trio.lowlevel.checkpoint()
        tier = self.vacancy.fast if is_fast else self.vacancy.ordinary
        rows, failures = await self.table.read_stretch(is_fast, stretch, tier.high)
        raise_if_passing(failures.values())
        skipped += failures
        return self._with_debits(rows.take(rows.shapes != 0))

    async def scan(self, skipped: list[int], *kinds: Kind) -> AsyncIterator[DescriptorRows]:
        """Yields all segments of some kinds, a stretch at a time. It waits for a device as a command does."""
        for is_fast, stretch in self.stretches():
            rows = await unless_unreadable(partial(self.in_stretch, is_fast, stretch, skipped))
            if rows is None:
                skipped += self.table.regions_of_stretch(is_fast, stretch)
            else:
                yield rows.of_kind(*kinds)

    def _are_unreadable(self, slots: Words) -> Mask:
        """Returns which slots have descriptors that could not be read when that was last tried."""
        regions = self.table.first_region + keys_of(slots) // self.table.region_rows
        return np.isin(regions, [*self._faults.lost_regions, *self._faults.unreadable_regions])

    def ages(self, rows: DescriptorRows) -> Words:
        """Returns, for each segment, how many segments have been opened since."""
        return (self.clock - rows.births) & BIRTH_MASK

    def are_older(self, rows: DescriptorRows, clock: int) -> Mask:
        """Returns which segments had been opened when `clock` had this value."""
        return self.ages(rows) >= (self.clock - clock) & BIRTH_MASK

    def put(self, slot: int, old: Descriptor, new: Descriptor) -> None:
        self.tallies.change(slot, old, new)
        self.table.set(key_of(slot), new[: self.table.width])
        if slot in self._held:
            self._held[slot] = new

    def describe(self, slot: int, kind: Kind, stamp: int = 0, vacant_places: int = 0) -> None:
        """Starts a segment in a slot that was taken."""
        self.vacancy.occupy(slot)
        self._take_debit(slot)
        self.clock = self.clock + 1 & BIRTH_MASK
        shape = shape_word(kind, stamp=stamp)
        self.put(slot, FREE, Descriptor(shape, usage_word(self.clock), vacant_places=vacant_places))

    def seal(self, segment: int, mask: int, body_sectors: int, stamp: int) -> None:
        """Records how a segment that was open is going to be written."""
        old = self.get(segment)
        require(old.shape and not any(old.layout), "a segment is sealed once")
        self.put(segment, old, old._replace(shape=shape_word(Kind(old.kind), mask, body_sectors, stamp)))

    def identify(self, segment: int, words: Words) -> None:
        old = self.get(segment)
        self.put(segment, old, Descriptor(*old[:PLAIN_WORDS], *words.tolist()))

    def describe_copy(self, slot: int, original: int) -> None:
        old = self.get(original)
        self.describe(slot, Kind.COPY, stamp=original)
        self.put(original, old, old._replace(link=link_word(slot)))

    def settle(self, segment: int) -> None:
        if not (old := self.get(segment)).is_settled:
            self.put(segment, old, old._replace(usage=old.usage | SETTLED))

    def _take_debit(self, segment: int) -> int:
        if segment in self.debits:
            self.changed_debits.add(segment)
        return self.debits.pop(segment, 0)

    def add_live(self, segment: int, amount: int) -> None:
        """Adds to a segment's live bytes, or notes a debit if its descriptor is not in memory."""
        amount += self._take_debit(segment)
        if (old := self.peek(segment)) is not None:
            self._pay(segment, old, amount)
        elif amount:
            self.debits[segment] = amount
            self.changed_debits.add(segment)

    def correct_live(self, segment: int, amount: int) -> None:
        """A look that adds to a segment's live bytes and pays its debit, reading the descriptor if need be."""
        old = self.get(segment)
        self._pay(segment, old, amount + self._take_debit(segment))

    def _pay(self, segment: int, old: Descriptor, amount: int) -> None:
        if old.shape:
            self.put(segment, old, Descriptor(old.shape, _paid(old.usage, amount), *old[2:]))

    def add_live_many(self, segments: Words, amounts: Words) -> None:
        for segment, amount in zip(*(column.tolist() for column in totals(segments, amounts)), strict=True):
            self.add_live(segment, amount)

    async def pay_debits(self) -> None:
        """Takes the debits from their descriptors, as far as those can be read."""

        def pay(segment: int) -> bool:
            try:
                if segment in self.debits:
                    self.correct_live(segment, 0)
            except (Corruption, Unavailable) as error:
                return isinstance(error, Corruption) or not error.device_down
            return True

        segments = np.array(sorted(self.debits), np.int64)
        payable = segments[~self._are_unreadable(segments)].tolist() if self.debits else []
        for start in range(0, len(payable), _DEBITS_PER_LOOK):
            if start:
                await trio.lowlevel.checkpoint()
            if not all(await self._fetcher.look_each(pay, payable[start : start + _DEBITS_PER_LOOK])):
                break
        self._unpayable_count = len(self.debits)

    @property
    def _has_many_debits(self) -> bool:
        return len(self.debits) >= self._unpayable_count + _MOST_DEBITS

    @property
    def is_prepared(self) -> bool:
        return self.vacancy.is_prepared and not self._has_many_debits

    async def prepare(self) -> None:
        """Reads what the next transaction may need of the ledger."""
        if self._has_many_debits:
            await self.pay_debits()
        await self.vacancy.prepare()

    @contextlib.contextmanager
    def holding(self, segment: int) -> Iterator[Descriptor]:
        """Keeps a segment's slot from being freed, and its descriptor in memory, where it must be already."""
        self._held[segment] = self.get(segment)
        self._holds[segment] += 1
        try:
            yield self._held[segment]
        finally:
            descriptor = self._held[segment]
            self._holds -= Counter([segment])
            if segment not in self._holds:
                del self._held[segment]
            if descriptor.kind in COUNTED_KINDS and not descriptor.live_bytes:
                # Only changed descriptors are searched for empty segments, and the hold may have hidden this one.
                self.put(segment, descriptor, descriptor)

    def note_recounted(self) -> None:
        """Lets empty segments be freed again, once a repair has put the live bytes right."""
        self._trusted = True

    def must_stay(self, key: int, row: Row) -> bool:
        """Returns whether a row must not be filed, since a mount needs it to read regions, or has to find it."""
        descriptor = Descriptor(*row)
        if descriptor.kind in STRIPED_KINDS:
            return not (descriptor.live_bytes and any(descriptor.layout))
        return descriptor.kind == Kind.REGIONS or descriptor.vacant_places > 0

    def _changed_and_empty(self) -> Iterator[tuple[int, Descriptor]]:
        """Yields the slots that have changed since the last checkpoint, and have no live bytes."""
        empty = (key for key, row in self.table.changed.items() if row[0] and not row[1] & LIVE_MASK)
        return ((slot_of(key), Descriptor(*self.table.changed[key])) for key in sorted(empty))

    def has_empty_segments(self) -> bool:
        """Returns whether some changed segment has no live bytes, so that a checkpoint may free it."""
        return any(descriptor.kind in STRIPED_KINDS for _, descriptor in self._changed_and_empty())

    def abandon(self, table_slot: int) -> None:
        """Has the next checkpoint free a slot of the table, whose regions have all moved."""
        self._abandoned.add(table_slot)
        self.put(table_slot, old := self.get(table_slot), old._replace(vacant_places=0))

    def retire_empty(self, *kinds: Kind) -> list[int]:
        """Clears the descriptors of changed segments that are empty and not held, and of their second copies.

        All must be sealed. It returns their slots, which stay out of use until they are given to `free`.
        """
        empty = {
            slot: descriptor
            for slot, descriptor in self._changed_and_empty()
            if self._trusted and descriptor.kind in kinds and slot not in self._holds
            if slot not in self.debits and (descriptor.kind != Kind.TABLE or slot in self._abandoned)
        }
        self._abandoned.difference_update(empty)
        copies = [descriptor.copy for descriptor in empty.values() if descriptor.copy is not None]
        empty |= dict.fromkeys(copies, Descriptor(shape_word(Kind.COPY)))
        for slot, descriptor in empty.items():
            self.put(slot, descriptor, FREE)
            self.vacancy.retire(slot)
        self.retired |= empty
        return list(empty)

    def free(self, slots: list[int], unpunched: bool) -> None:
        self.vacancy.free(slots, unpunched)
        for slot in slots:
            self.retired.pop(slot, None)
