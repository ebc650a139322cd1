"""Parses mount options, which come from flags or from a line of /etc/fstab."""

import errno
import os
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from lsfs.errors import Error
from lsfs.text import parse_durability, parse_member, parse_memory

_FOR_THE_KERNEL = {"allow_other", "noatime", "noexec", "sync", "dirsync"}
_UNDOES = {"exec": "noexec", "async": "sync", "atime": "noatime"}
# For a remount, mount(8) repeats the options in the kernel's mount table. These among them are ignored.
_FROM_THE_MOUNT_TABLE = {"user_id", "group_id", "seclabel"}
# These are meant for mount(8) or systemd, or change nothing: a mount is always nosuid and nodev, checks
# modes, passes discards on, and never updates access times.
_IGNORED = {
    *(
        "defaults",
        "auto",
        "noauto",
        "nofail",
        "user",
        "nouser",
        "users",
        "owner",
        "group",
        "_netdev",
        "comment",
    ),
    *("dev", "nodev", "suid", "nosuid", "default_permissions", "discard"),
    *("relatime", "norelatime", "strictatime", "diratime", "nodiratime", "lazytime", "nolazytime"),
}


@dataclass
class MountOptions:
    """The settings of one mount. `kernel` holds the options that are passed on to the kernel, such as "noexec"."""

    memory_bytes: int
    read_only: bool
    kernel: set[str] = field(default_factory=set)
    # The id or absolute path of the member whose side is taken, if the members have diverged.
    prefer: str | None = None
    remount: bool = False
    parallel_writes: bool = False
    standby: bool = False
    optimizes: bool = True
    # The absolute path of a file with the bucket's keys, or "instance".
    credentials: str | None = None
    # None if no durability was named.
    syncs_to_bucket: bool | None = None
    key_file: str | None = None
    # What `engine.keys.secret.Secret` holds, with its bytes in hexadecimal. It passes only between lsfs's processes.
    secret: str | None = field(default=None, repr=False)
    is_master_key: bool = False

    def encoded(self) -> dict[str, object]:
        return {**asdict(self), "kernel": sorted(self.kernel)}

    @classmethod
    def decoded(cls, fields: dict[str, Any]) -> "MountOptions":
        return replace(cls(**fields), kernel=set(fields["kernel"]))

    def prefer_member(self, member: str) -> None:
        """Sets `prefer` from a member's id or path, as the user typed it."""
        if not member:
            raise Error(errno.EINVAL, "name the member to prefer, by its path or its id")
        self.prefer = parse_member(member)

    def use_credentials(self, path: str) -> None:
        from engine.bucket.credentials import INSTANCE

        if not path:
            raise Error(errno.EINVAL, "name the file with the bucket's credentials")
        self.credentials = path if path == INSTANCE else os.path.abspath(path)

    def add(self, words: str) -> None:
        """Applies the comma-separated options that follow -o. A later option overrides an earlier one."""
        listed = list(filter(None, map(str.strip, words.split(","))))
        self.remount |= "remount" in listed
        for word in listed:
            name, _, value = word.partition("=")
            if word in ("ro", "rw"):
                self.read_only = word == "ro"
            elif word == "parallel_writes":
                self.parallel_writes = True
            elif word == "standby":
                self.standby = True
            elif word in ("optimize", "nooptimize"):
                self.optimizes = word == "optimize"
            elif name == "memory":
                self.memory_bytes = parse_memory(value)
            elif name == "prefer":
                self.prefer_member(value)
            elif name == "credentials":
                self.use_credentials(value)
            elif name == "key_file":
                self.key_file = value
            elif name == "durability":
                self.syncs_to_bucket = parse_durability(value)
            elif word == "remount" or (self.remount and name in _FROM_THE_MOUNT_TABLE):
                pass
            elif word in _FOR_THE_KERNEL:
                self.kernel.add(word)
            elif word in _UNDOES:
                self.kernel.discard(_UNDOES[word])
            elif name not in _IGNORED and not name.lower().startswith("x-"):
                known = "ro, rw, remount, allow_other, standby, memory=SIZE, noatime, noexec and nofail"
                raise Error(errno.EINVAL, f"unknown mount option '{word}'; the usual ones are {known}")
