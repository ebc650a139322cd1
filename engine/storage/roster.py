"""Who the members of an open pool are: their positions and tiers, and which of them hold what. It does no I/O."""

import errno
import os
from collections.abc import Sequence
from dataclasses import dataclass

from engine.errors import Refused
from engine.storage.device import Device
from engine.storage.label import Label, MemberRecord, Role
from engine.storage.roll_call import Attendance


@dataclass(eq=False)
class Member:
    """A member of an open pool. Its `device` is None while it is lost, and `absence` then says why."""

    record: MemberRecord
    device: Device | None
    absence: str = ""
    older_end: int = 0
    unflushed: bool = True
    # Still open after the member was dropped, since other threads may be using it.
    failed_device: Device | None = None
    # Its file has no name any more. It works until it is closed.
    deleted: bool = False
    # Why a flush failed. The kernel says so only once, so it is kept until the member has been dropped.
    flush_failure: str = ""

    @property
    def leaving(self) -> bool:
        return self.record.role in (Role.LEAVING, Role.FAILED_LEAVING)


class Roster:
    """The list of members, which any thread may read. `engine.storage.members.Members` adds I/O and changes."""

    def __init__(self, label: Label, attendance: Sequence[Attendance]) -> None:
        self.label = label
        # Replaced, never changed in place, since other threads walk it.
        self.by_position: dict[int, Member] = {}
        self.successor: Member | None = None
        # It grows after each change to the members, so what was worked out from them holds until it does.
        self.change_count = 0
        for entry in attendance:
            member = Member(entry.record, None, entry.absence)
            if claim := entry.claim:
                member.device, member.older_end = claim.device, claim.older_end
            if entry.record.role != Role.SUCCESSOR:
                self.by_position[entry.record.position] = member
            elif member.device:
                self.successor = member
        attached = [member for member in self.absent() if member.absence != "missing"]
        for member in (*self.written(), *attached):
            self._give_path_to(member)
        if len(self.absent()) > label.parity:
            names = ", ".join(f"{member.record.path} ({member.absence})" for member in self.absent())
            raise Refused(errno.EIO, f"too many members are lost for parity {label.parity}: {names}")

    def _give_path_to(self, holder: Member) -> None:
        """Renames a lost member to its id if `holder` is now at its path, as after disks are renumbered."""
        for member in self.by_position.values():
            is_lost = member is not holder and (member.device is None or member.deleted)
            if is_lost and os.path.realpath(member.record.path) == os.path.realpath(holder.record.path):
                member.record.path = member.record.identity.hex()

    def absent(self) -> list[Member]:
        return [member for member in self.by_position.values() if member.device is None]

    def present(self) -> list[Member]:
        return [member for _, member in sorted(self.by_position.items()) if member.device]

    def written(self) -> list[Member]:
        """Returns every member that takes writes."""
        successor = self.successor
        return self.present() + ([successor] if successor else [])

    def tier(self, is_fast: bool) -> list[Member]:
        """Returns the fast or the ordinary members, lost ones too, by position."""
        return [member for _, member in sorted(self.by_position.items()) if member.record.is_fast == is_fast]

    def written_in(self, is_fast: bool) -> list[Member]:
        return [member for member in self.written() if member.record.is_fast == is_fast]

    def stripe_mask(self, is_fast: bool = False) -> int:
        """Returns the positions that a new stripe spans. A lost member keeps its place until it is replaced."""
        return sum(
            1 << position
            for position, member in self.by_position.items()
            if member.record.is_fast == is_fast and not member.leaving
        )

    def suffice(self, member_count: int) -> bool:
        """Returns whether a tier of so many members survives as many losses as the parity promises."""
        return member_count > self.label.parity

    def fast_stripe_mask(self) -> int:
        """Returns the positions that a new stripe of the fast tier spans, or 0 unless metadata may go there."""
        mask = self.stripe_mask(is_fast=True) if self.label.fast_slot_count else 0
        return mask if self.suffice(mask.bit_count()) else 0

    @property
    def uses_fast_tier(self) -> bool:
        return bool(self.fast_stripe_mask())

    def log_tiers(self) -> tuple[bool, ...]:
        """Returns for each tier that holds the logs whether it is the fast one.

        Both do while the logs are on their way from one to the other. A member stays marked as new or leaving
        until the logs have been emptied once, so no record is ever needed from a tier that is not named here.
        """
        fast = self.tier(True) if self.label.fast_slot_count else ()
        if not self.suffice(len(fast)):
            return (False,)
        established = sum(not (member.leaving or member.record.unfinished) for member in fast)
        return (True,) if self.suffice(established) else (False, True)

    def holders(self, position: int) -> list[Member]:
        """Returns the members that take the writes for one position."""
        return [member for member in self.written() if member.record.position == position]

    def set_leaving(self, member: Member, leaving: bool) -> None:
        member.record.role = Role.LEAVING if leaving else Role.ACTIVE

    def strike(self, member: Member) -> None:
        """Takes a member off the list. Call it through `change`, and then `dismiss` the member."""
        self.by_position = {at: other for at, other in self.by_position.items() if other is not member}
        if not self.tier(True):
            self.label.set_fast_slots(0)
