"""Tracks the files that the kernel has open, and the refused writes that have yet to be reported to their writers."""

import errno
import os
from collections.abc import Callable

from engine.errors import Refused
from engine.volumes.open_lun import OpenLun


class Handles:
    """The table of open files. Each open gets a handle of its own, and a process uses none twice."""

    def __init__(self, on_refusal: Callable[[int, int], None] | None = None) -> None:
        """`on_refusal` is told each handle that gets a refusal, and the errno."""
        self._on_refusal = on_refusal
        # The open files, by inode number. All handles of a file share one object.
        self.luns: dict[int, OpenLun] = {}
        # The handles that are open for writing, by inode number. The kernel may hold dirty pages of these files.
        self.writers: dict[int, set[int]] = {}
        # For each handle that was open for writing when a buffered write to its file was refused, the errno.
        self.refusals: dict[int, int] = {}
        # Those of all handles that were opened with O_DIRECT.
        self._direct: set[int] = set()
        self._inode_numbers: dict[int, int] = {}
        self._highest = 0

    def open(self, lun: OpenLun, flags: int, handle: int = 0) -> int:
        """Returns a new handle, unless it is given one that a predecessor has handed out."""
        handle, number = handle or self._highest + 1, lun.inode.id
        self._highest = max(self._highest, handle)
        self._inode_numbers[handle], self.luns[number] = number, lun
        lun.open()
        if flags & os.O_DIRECT:
            self._direct.add(handle)
        if flags & os.O_ACCMODE != os.O_RDONLY:
            self.writers.setdefault(number, set()).add(handle)
        return handle

    def close(self, handle: int) -> None:
        if handle not in self._inode_numbers:
            raise Refused(errno.EBADF, "no file is open with that handle")
        number = self._inode_numbers.pop(handle)
        lun = self.luns[number]
        lun.close()
        if not lun.open_count:
            del self.luns[number]
        self.refusals.pop(handle, None)
        self._direct.discard(handle)
        if writers := self.writers.get(number):
            writers.discard(handle)
            if not writers:
                del self.writers[number]

    def sees_all_writes(self, inode_number: int, handle: int) -> bool:
        """Returns whether the kernel holds no dirty pages of a file that the owner of a handle needs to hear of.

        Writes with O_DIRECT leave none. But such a handle can also be mapped, or lose the flag, without the daemon
        being told. So it is trusted only when it is a direct writer that asks, as a hypervisor does.
        """
        writers = self.writers.get(inode_number)
        return not writers or (handle in writers and writers <= self._direct)

    def note_refusal(self, inode_number: int, code: int) -> None:
        """Records that dirty pages of a file were refused, after write(2) had reported success for them.

        The kernel keeps one error flag for the file, which the first close by anyone clears. It does not say who
        wrote the pages, and a forked child closes the same handle as its parent. So the refusal stays with every
        handle that is open for writing, until that handle is released.
        """
        for handle in self.writers.get(inode_number, ()):
            first_code = self.refusals.setdefault(handle, code)
            if self._on_refusal:
                self._on_refusal(handle, first_code)
