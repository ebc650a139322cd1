"""Areas kept as whole copies instead of with parity: the logs, the boot area and the translation table."""

import contextlib
from collections.abc import Iterator

from engine.arrays import Bytes
from engine.counters import Counters
from engine.errors import NoSpace, Stopped
from engine.storage.geometry import Area
from engine.storage.members import Member, Members


class Mirror:
    """Keeps at least two copies, and one more than the parity. With `everywhere`, one on each member."""

    def __init__(self, members: Members, counters: Counters, everywhere: bool) -> None:
        self._members = members
        self._counters = counters
        self._everywhere = everywhere

    def _homes(self, area: Area) -> list[tuple[Member, int]]:
        members = self._members
        present, successor = members.present(), members.successor
        staying = [member for member in present if not member.leaving]
        chosen = staying if self._everywhere else staying[: max(2, members.label.parity + 1)]
        # Members on their way in or out are extra: either may be the one that is left.
        chosen = (
            chosen + [member for member in present if member.leaving] + ([successor] if successor else [])
        )
        offsets = (area.first, area.second) if len(staying) <= 1 else (area.first,)
        return [(member, offset) for member in chosen for offset in offsets]

    def write(self, area: Area, data: Bytes) -> int:
        """Returns the bytes written, all copies together."""
        assert len(data) <= area.length
        homes = self._homes(area)
        for member, offset in homes:
            self._members.write(member, offset, [data])
        return len(data) * len(homes)

    def copies(self, area: Area, likely_only: bool = False) -> Iterator[bytes]:
        """What each place holds that may have a copy, for the caller to verify. The likely ones come first."""
        homes = [home for home in self._homes(area) if home[0] is not self._members.successor]
        if not likely_only:
            anywhere = [
                (member, at) for at in (area.first, area.second) for member in self._members.present()
            ]
            homes += [home for home in anywhere if home not in homes]
        for member, offset in homes:
            yield self._members.read(member, offset, area.length)

    def heal(self, area: Area, data: Bytes, blame: bool) -> None:
        """Rewrites each copy that differs from `data`. Without `blame`, a crash may be the cause."""
        for member, offset in self._homes(area):
            if self._members.read(member, offset, len(data)) != data:
                member.record.checksum_errors += blame and member is not self._members.successor
                with contextlib.suppress(Stopped, NoSpace):
                    self._members.write(member, offset, [data])
                    self._counters.copies_healed += 1
