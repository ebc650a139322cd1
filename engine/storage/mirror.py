"""Areas kept as whole copies instead of with parity: the logs, the boot area and the translation table."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from engine.arrays import Bytes, aligned_buffer
from engine.counters import Counters
from engine.errors import NoSpace, Stopped, Unavailable
from engine.invariants import require
from engine.storage.geometry import Area
from engine.storage.members import Member, Members
from engine.storage.reads import Reads


class Home(NamedTuple):
    """A place for one copy of an area."""

    member: Member
    offset: int


class _Copy(NamedTuple):
    member: Member
    # Whether it lies at the second offset of its area.
    is_second: bool


class _Layout(NamedTuple):
    """Where the copies of every area lie, for as long as the members' `change_count` is this one."""

    change_count: int
    tiers: tuple[bool, ...]
    copies: list[_Copy]


class Mirror:
    """Reads and writes the copies of mirrored areas.

    It keeps at least two copies, and one more than the parity, in each tier that holds the logs. With `everywhere` it
    keeps to one tier instead, which `is_fast` chooses, and each member of that has a copy.
    """

    def __init__(
        self, members: Members, reads: Reads, counters: Counters, everywhere: bool, is_fast: bool = False
    ) -> None:
        self._members = members
        self._reads = reads
        self._counters = counters
        self._everywhere, self._is_fast = everywhere, is_fast
        self._cached_layout = _Layout(-1, (), [])

    def _layout(self) -> _Layout:
        """Returns where the copies lie. Every commit needs that, so it is kept until the members change."""
        layout, change_count = self._cached_layout, self._members.change_count
        if layout.change_count != change_count:
            tiers = (self._is_fast,) if self._everywhere else self._members.log_tiers()
            copies = [copy for is_fast in tiers for copy in self._copies_in(is_fast)]
            self._cached_layout = layout = _Layout(change_count, tiers, copies)
        return layout

    def _homes(self, area: Area, copies: list[_Copy] | None = None) -> list[Home]:
        return [
            Home(member, area.second if is_second else area.first)
            for member, is_second in (self._layout().copies if copies is None else copies)
        ]

    def _copies_in(self, is_fast: bool) -> list[_Copy]:
        members = self._members
        present = [member for member in members.tier(is_fast) if member.device]
        successor = members.successor
        staying = [member for member in present if not member.leaving]
        chosen = staying if self._everywhere else staying[: max(2, members.label.parity + 1)]
        # Members on their way in or out are extra: either may be the one that is left.
        chosen = [*chosen, *(member for member in present if member.leaving)]
        if successor and successor.record.is_fast == is_fast:
            chosen.append(successor)
        sides = (False, True) if len(staying) <= 1 else (False,)
        return [_Copy(member, is_second) for member in chosen for is_second in sides]

    def _read_homes(self, area: Area) -> list[Home]:
        return [home for home in self._homes(area) if home.member is not self._members.successor]

    def write(self, area: Area, data: Bytes) -> int:
        """Writes every copy, without a flush. Returns the bytes written, all copies together."""
        require(len(data) <= area.length, "what is mirrored fits its area")
        homes = self._homes(area)
        for member, offset in homes:
            self._members.write(member, offset, [data])
        return len(data) * len(homes)

    def flush(self) -> None:
        if self._layout().tiers == (True,):
            self._members.flush_fast()
        else:
            self._members.flush()

    def cached(self, area: Area) -> Bytes | None:
        """Returns the first copy if the host's cache has it, and otherwise None. It never blocks."""
        member, offset = self._read_homes(area)[0]
        return self._reads.read_cached(member, offset, area.length)

    def copies(self, area: Area, unanswered: list[Member], likely_only: bool = False) -> Iterator[bytes]:
        """Yields the bytes of each place that may have a copy, for the caller to verify. The likely ones come first.

        A place that gives no answer yields nothing but empty bytes. If it is a likely one, its member is added
        to `unanswered`.
        """
        homes = self._read_homes(area)
        # Every member has room for the logs, but a slot is that of one tier.
        members = self._members.tier(self._is_fast) if self._everywhere else self._members.present()
        anywhere = [
            Home(member, at) for at in (area.first, area.second) for member in members if member.device
        ]
        for home in homes if likely_only else dict.fromkeys(homes + anywhere):
            data = self._reads.read(*home, area.length)
            if data is None and home in homes:
                unanswered.append(home.member)
            yield data or b""

    def is_conclusive(self, area: Area, unanswered: list[Member]) -> bool:
        """Returns whether some copy that answered must have all that was flushed, so that what it lacks never was.

        For each member that is lost, leaving or new, one place may have become a home since the write.
        """
        return all(self._is_conclusive_in(is_fast, area, unanswered) for is_fast in self._layout().tiers)

    def _is_conclusive_in(self, is_fast: bool, area: Area, unanswered: list[Member]) -> bool:
        members = self._members.tier(is_fast)
        changing = sum(not member.device or member.leaving or member.record.is_new for member in members)
        home_count = sum(home.member in members for home in self._read_homes(area))
        silent_count = sum(member in members for member in unanswered)
        return not silent_count or home_count - silent_count > changing

    def no_answer(self, what: str, area: Area, unanswered: list[Member]) -> Unavailable:
        return self._reads.no_answer(what, unanswered, area)

    def answered(self, area: Area) -> None:
        self._reads.answered(area)

    def heal(self, area: Area, data: Bytes, blame: bool) -> None:
        """Rewrites each copy that differs from `data`, or gives no answer. With `blame`, it counts errors."""
        alone = len(self._members.tier(self._is_fast)) == 1
        for member, offset in self._homes(area):
            found = self._reads.read(member, offset, len(data))
            if found == data:
                continue
            # Second copies are written only since the other members were lost, and new members are being filled.
            was_written = (offset == area.first or alone) and not member.record.is_new
            if blame and found is not None and was_written and member is not self._members.successor:
                member.record.checksum_errors += 1
            with contextlib.suppress(Stopped, NoSpace):
                self._members.write(member, offset, [data])
                self._counters.copies_healed += 1

    def require_held(self, area: Area, data: Bytes) -> None:
        """Raises Unavailable unless some medium gives back a copy that was just written."""
        if len(lacking := self.lacking(area, data)) == len(self._homes(area)):
            raise self.no_answer("what was written to it", area, lacking)

    def lacking(self, area: Area, data: Bytes) -> list[Member]:
        """Returns the members from whose medium some copy does not read back as `data`, which is whole sectors."""
        return self._lacking(self._homes(area), data)

    def ordinary_holders(self) -> list[Member]:
        """Returns the ordinary members that hold the copies, or would without a fast tier."""
        return [copy.member for copy in self._copies_in(is_fast=False)]

    def try_ordinary(self, area: Area, data: Bytes) -> list[Member]:
        """Tests an unused area on the ordinary members by writing it, and returns those that do not give it back."""
        require(self._layout().tiers == (True,), "only an area that is not in use is tried out")
        homes = self._homes(area, self._copies_in(is_fast=False))
        for member, offset in homes:
            self._members.write(member, offset, [data])
        self._members.flush()
        return self._lacking(homes, data)

    def _lacking(self, homes: list[Home], data: Bytes) -> list[Member]:
        out = aligned_buffer(len(data))
        return [
            member
            for member, offset in homes
            if not (self._reads.read_direct(member, offset, out) and out.data == data)
        ]
