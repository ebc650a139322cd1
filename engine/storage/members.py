"""The members of an open pool: I/O by position, and what happens when one fails.

A member that fails a write or a flush is dropped for good. No flush succeeds until the other members'
labels say so, so a member that comes back is never believed. The plain methods block, and any thread
may call them.
"""

import contextlib
import errno
import logging
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import trio

from engine.arrays import Bytes
from engine.context import Context
from engine.errors import NoSpace, Refused
from engine.storage.device import UNLIMITED_BYTES, Device, is_host_full, write_fully
from engine.storage.features import Feature
from engine.storage.geometry import LABEL_BYTES, back_label_offset
from engine.storage.label import Label, MemberRecord, Role
from engine.storage.locked_label import store_label
from engine.storage.roll_call import Attendance
from engine.storage.roster import Member, Roster
from engine.storage.stores import HOST_FULL

__all__ = ["Member", "Members", "require_size"]

log = logging.getLogger("lsfs")


def require_size(device: Device, label: Label, is_fast: bool) -> None:
    if (size_bytes := device.size_bytes()) < (least_bytes := label.least_bytes(is_fast)):
        sizes = f"{size_bytes:,} bytes, and a {'fast ' * is_fast}member of this pool needs {least_bytes:,}"
        raise Refused(errno.EINVAL, f"{device.path} is too small: it has {sizes}")


class Members(Roster):
    """Writes to and flushes the members, drops those that fail, and keeps their labels current."""

    def __init__(self, context: Context, label: Label, attendance: Sequence[Attendance]) -> None:
        super().__init__(label, attendance)
        self._health = context.health
        self._counters, self._cipher = context.counters, context.cipher
        self._runtime, self._watchdog = context.runtime, context.write_watchdog
        self.geometry = label.geometry
        # The label's flags, less any that the members' labels do not have yet.
        self.features = label.features
        self._opened: list[Device] = []
        # One flush at a time: the kernel reports a write-back error to only one of two concurrent callers.
        self._flushing = threading.RLock()
        # Flushing the fast tier alone needs only this, which a change of the labels takes after the other.
        self._flushing_fast = threading.RLock()
        self._labels_outdated = self.is_closed = False
        for claim in (entry.claim for entry in attendance if entry.claim):
            self._counters.copies_healed += claim.damaged_labels
            self._opened.append(claim.device)

    def write(self, member: Member, offset: int, pieces: Sequence[Bytes], direct: bool = False) -> None:
        """Writes to a member, and drops it if that fails. Raises NoSpace if the host is full."""
        self._health.require_writable()
        try:
            if device := member.device:
                with self._watchdog.timing(member.record.path):
                    written = write_fully(device, offset, pieces, direct)
                self._counters.device_bytes_written += written
        except OSError as error:
            if is_host_full(error):
                raise NoSpace(HOST_FULL) from error
            self._drop(member, f"a write failed ({error.strerror})")
        finally:
            member.unflushed = True

    def flush(self) -> None:
        """Makes every finished write durable."""
        with self._flushing:
            self._flush_devices()
            if self._labels_outdated:
                self.write_labels()

    def flush_fast(self) -> None:
        """Makes every finished write to the fast tier durable. It waits for the others only after a failure."""
        with self._flushing_fast:
            self._health.require_writable()
            failures = [self._flush_member(member) for member in self.written_in(is_fast=True)]
            if not (any(failures) or self._labels_outdated):
                return
        self.flush()

    def _flush_devices(self) -> None:
        self._health.require_writable()
        for member in self.written():
            with self._flushing_fast if member.record.is_fast else self._flushing:
                if failure := self._flush_member(member):
                    self._drop(member, failure)

    def _flush_member(self, member: Member) -> str:
        device = member.device
        if device and member.unflushed and not member.flush_failure:
            member.unflushed = False
            self._counters.device_flushes += 1
            try:
                with self._watchdog.timing(member.record.path):
                    device.flush()
            except OSError as error:
                member.flush_failure = f"a flush failed ({error.strerror})"
        return member.flush_failure if device else ""

    def _drop(self, member: Member, cause: str) -> None:
        """Takes a failed member out of service, or stops the pool if there is no parity left to cover it."""
        with self._flushing, self._flushing_fast:
            if member is self.successor:
                self.successor = None
            elif member.device and len(self.absent()) >= self.label.parity:
                self._health.stop(f"{cause} on {member.record.path}, and there is no parity to go on with")
            self._health.require_writable()
            log.error("dropping %s: %s", member.record.path, cause)
            member.failed_device = member.device or member.failed_device
            member.device, member.absence = None, "failed"
            self._labels_outdated = True
            self.change_count += 1

    def write_labels(self) -> None:
        """Stores the label on every member, one end and then the other.

        The first round reaches all members before the second raises the floor, so a crash between
        two members makes neither look stale.
        """
        with self._flushing, self._flushing_fast:
            self._labels_outdated = True
            while self._labels_outdated:
                self._labels_outdated = False
                try:
                    self._write_label_round()
                    self.label.generation_floor = self.label.generation
                    self._write_label_round()
                except NoSpace:
                    self._health.stop(f"the labels cannot be written, because {HOST_FULL}")
                    self._health.require_writable()

    def _write_label_round(self) -> None:
        for member in self.absent():
            member.record.role = Role.FAILED_LEAVING if member.leaving else Role.FAILED
        listed = {*self.by_position.values(), *self.written()}
        self.label.members = sorted((member.record for member in listed), key=lambda r: (r.position, r.role))
        self.label.generation += 1
        self.label.written_at_ns = self._runtime.now_ns()
        for member in self.written():
            if device := member.device:
                offset = back_label_offset(device.size_bytes()) if member.older_end else 0
                self.write(member, offset, [self._stored_label(member)])
                member.older_end ^= 1
        self._flush_devices()

    def _stored_label(self, member: Member) -> bytes:
        return store_label(self.label, member.record.identity, self._cipher)

    def change(self, change: Callable[[], None]) -> None:
        """Flushes, applies a change of membership, and writes the labels. No other flush comes between."""
        with self._flushing, self._flushing_fast:
            self._flush_devices()
            try:
                change()
            finally:
                self.change_count += 1
            self.write_labels()
            self.features = self.label.features

    async def offload_change(self, change: Callable[[], None]) -> None:
        """Runs `Members.change` on a worker thread. It completes even if the calling task is cancelled."""
        with trio.CancelScope(shield=True):
            await self._runtime.offload(partial(self.change, change))

    async def set_feature(self, feature: Feature, is_set: bool) -> None:
        def change() -> None:
            # The other flags are read only now, since another task may set one while this waits for its turn.
            self.label.features = self.label.features | feature if is_set else self.label.features & ~feature

        if self._health.reason is None:
            await self.offload_change(change)
        else:
            change()
            self.features = self.label.features

    def enrol(self, device: Device, record: MemberRecord) -> Member:
        """Allocates and blanks the fixed areas of a new device, and returns it as a member that `admit` can take."""
        geometry = self.geometry
        try:
            device.allocate(0, geometry.logs_end)
            if geometry.spare_slots:
                device.allocate(geometry.slots_offset, geometry.spare_slots * geometry.slot_bytes)
            # Written once, so that a commit changes no host metadata, and old signatures are gone.
            zeros = bytes(geometry.slot_bytes)
            for offset in range(0, geometry.logs_end, len(zeros)):
                write_fully(device, offset, [zeros[: geometry.logs_end - offset]])
            write_fully(device, back_label_offset(device.size_bytes()), [bytes(LABEL_BYTES)])
            device.flush()
        except OSError as error:
            raise Refused(error.errno or errno.EIO, f"cannot use {device.path}: {error.strerror}") from error
        return Member(record, device)

    def admit(self, member: Member) -> None:
        """Labels an enrolled device, and lists it as a member or as the successor. Call it through `change`."""
        assert member.device is not None
        # A crash must not leave the others listing a member that has no label yet.
        member.older_end = 1
        try:
            write_fully(member.device, 0, [self._stored_label(member)])
            member.device.flush()
        except OSError as error:
            raise Refused(errno.EIO, f"cannot use {member.record.path}: {error.strerror}") from error
        self._opened.append(member.device)
        if member.record.role == Role.SUCCESSOR:
            self.successor = member
        else:
            self.by_position = {**self.by_position, member.record.position: member}
        if member.record.is_fast and not self.label.fast_slot_count:
            self.label.set_fast_slots(self.geometry.slot_count(member.device.size_bytes()))
        self._give_path_to(member)

    def promote(self, successor: Member) -> None:
        """Puts a filled successor in its predecessor's place, unless it has failed or been deleted meanwhile."""
        if successor is self.successor and successor.device and successor.device.is_deleted():
            self._drop(successor, "its file was deleted")
        if successor is self.successor:
            successor.record.role, successor.record.unfinished = Role.ACTIVE, 0
            self.by_position = {**self.by_position, successor.record.position: successor}
            self.successor = None

    def dismiss(self, member: Member) -> None:
        """Wipes the labels of a device that the pool's labels no longer list, and closes it."""
        device = member.device or member.failed_device
        member.device = member.failed_device = None
        if device:
            with contextlib.suppress(OSError):
                for offset in (0, back_label_offset(device.size_bytes())):
                    write_fully(device, offset, [bytes(LABEL_BYTES)])
                device.flush()
            self._opened.remove(device)
            device.close()

    def grow(self, size_bytes: int, slot_count: int) -> None:
        """Enlarges the ordinary members, and stores the new number of slots in the labels."""
        with self._flushing:
            # Growing moves the back label, so the front one must be whole and is written last.
            self.write_labels()
            old_labels = {}
            for member in self.written_in(is_fast=False):
                assert member.device is not None
                old_labels[member] = back_label_offset(member.device.size_bytes())
                try:
                    member.device.grow(size_bytes)
                except OSError as error:
                    raise Refused(
                        errno.EINVAL, f"cannot grow {member.record.path}: {error.strerror}"
                    ) from error
                member.older_end, member.unflushed = 1, True
            self.change(partial(setattr, self.label, "slot_count", slot_count))
            if self.label.key_slots:
                self._erase_labels(old_labels)

    def _erase_labels(self, offsets: dict[Member, int]) -> None:
        """Erases the back labels that growing has left behind, which a removed passphrase would still open."""
        for member, offset in offsets.items():
            if member.device:
                length = min(LABEL_BYTES, back_label_offset(member.device.size_bytes()) - offset)
                if length > 0:
                    self.write(member, offset, [bytes(length)])
        self._flush_devices()

    def allocate(self, offset: int, length: int, is_fast: bool = False) -> bool:
        """Claims host space for a range on every member of a tier, and returns whether all had room."""
        try:
            for member in self.written_in(is_fast):
                if device := member.device:
                    device.allocate(offset, length)
        except OSError:
            return False
        return True

    def punch(self, offset: int, length: int) -> None:
        self._health.require_writable()
        for member in self.written_in(is_fast=False):
            # Failing to give space back harms nothing.
            with contextlib.suppress(OSError):
                if device := member.device:
                    device.punch(offset, length)

    def uncache_logs(self) -> None:
        """Drops the areas before the slots from the host's cache.

        Reading the logs left them cached in large pieces, each of which a small commit would have to scan.
        """
        for member in self.written():
            with contextlib.suppress(OSError):
                if device := member.device:
                    device.uncache(0, self.geometry.slots_offset)

    def host_free_slots(self, is_fast: bool = False) -> int:
        """Returns how many more slots of each member of a tier the hosts have room for."""
        spaces = []
        for member in self.written_in(is_fast):
            with contextlib.suppress(OSError):
                if device := member.device:
                    spaces.append(device.host_space())
        sharing = Counter(host for host, _ in spaces)
        free_bytes = min((free // sharing[host] for host, free in spaces), default=UNLIMITED_BYTES)
        return free_bytes // self.geometry.slot_bytes

    def close(self) -> None:
        self.is_closed = True
        while self._opened:
            self._opened.pop().close()
