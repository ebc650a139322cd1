"""Clears set-id bits in the two cases that the kernel leaves to a FUSE daemon.

When someone outside a file's group writes, truncates or chowns it, Linux clears the set-group-id bit. Its FUSE
driver does so only if the group may execute the file. Otherwise it still sends a SETATTR, which may name no attribute
at all. And with parallel writes it clears nothing, but marks each write that should.
"""

import stat
from pathlib import Path

from pyfuse3 import RequestContext, SetattrFields

from engine.volumes.files import Attributes
from engine.volumes.inode import Inode


def without_set_id(file: Inode) -> Attributes:
    """Returns the attributes that a file has once a user without privileges has written to it."""
    dropped = stat.S_ISUID | (stat.S_ISGID if file.mode & stat.S_IXGRP else 0)
    return file.attributes()._replace(mode=file.mode & ~dropped)


def loses_set_group_id(file: Inode, fields: SetattrFields, caller: RequestContext) -> bool:
    """Returns whether this SETATTR by this caller must also clear the file's set-group-id bit."""
    only_sets_times = (fields.update_mtime or fields.update_atime) and not fields.update_size
    if not (file.is_file and file.mode & stat.S_ISGID) or only_sets_times:
        return False
    if caller.uid == 0 or caller.gid == file.gid:
        return False
    groups = _supplementary_groups(caller.pid)
    # The kernel has checked a chmod itself, so a mode that it sends stands if the caller cannot be seen.
    return not fields.update_mode if groups is None else file.gid not in groups


def _supplementary_groups(pid: int) -> list[int] | None:
    """Reads a process's groups from /proc, since a request has only the primary one. Returns None if it cannot."""
    try:
        status = Path(f"/proc/{pid}/status").read_bytes()
    except OSError:
        return None
    return [int(group) for group in status.partition(b"\nGroups:")[2].partition(b"\n")[0].split()]
