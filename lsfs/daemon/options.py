"""Mount options, from flags or from an fstab line."""

import errno
from dataclasses import dataclass, field

from lsfs.errors import Error
from lsfs.text import parse_memory

_FOR_THE_KERNEL = {"allow_other", "noatime", "noexec", "sync", "dirsync"}
_UNDOES = {"exec": "noexec", "async": "sync", "atime": "noatime"}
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
    memory_bytes: int
    read_only: bool
    kernel: set[str] = field(default_factory=set)

    def add(self, words: str) -> None:
        """Takes what follows -o. A later option overrides an earlier one."""
        for word in filter(None, map(str.strip, words.split(","))):
            name, _, value = word.partition("=")
            if word in ("ro", "rw"):
                self.read_only = word == "ro"
            elif name == "memory":
                self.memory_bytes = parse_memory(value)
            elif word in _FOR_THE_KERNEL:
                self.kernel.add(word)
            elif word in _UNDOES:
                self.kernel.discard(_UNDOES[word])
            elif name not in _IGNORED and not name.lower().startswith("x-"):
                known = "ro, rw, allow_other, memory=SIZE, noatime, noexec and nofail"
                raise Error(errno.EINVAL, f"unknown mount option '{word}'; the usual ones are {known}")
