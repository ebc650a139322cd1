"""The file in a pool's directory that lists its peers and hooks, which are commands that the daemon runs.

They are not in the pool, since whoever can write its members or its bucket could then run them on every host. For the
same reason the file counts only if nobody but the daemon's user and root can have written it.
"""

import contextlib
import errno
import json
import os
import re
import stat
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar, get_args

import trio

from engine.errors import Refused
from engine.pool.attachment import sync_directory
from lsfs.errors import Error
from lsfs.peers.address import is_argument, parse_address, require_peer_name
from lsfs.text import MOST_HOOK_SECONDS

SETTINGS_NAME = "peers.json"
# A file of 1 MiB in a pool's directory would be taken for a member.
_MOST_FILE_BYTES = 512 << 10

T = TypeVar("T")


@dataclass(frozen=True)
class Peer:
    """A directory in another pool, and the commands that reach it."""

    name: str
    url: str
    pool_id: str
    ssh: list[str] = field(default_factory=lambda: ["ssh"])
    # The program on the other host.
    lsfs: str = "lsfs"
    # Where the peer was added, so that relative paths in the command keep their meaning.
    directory: str = "/"


@dataclass(frozen=True)
class RemovedPeer:
    """A peer that was removed while LUNs were protected to it. The next peer with its name takes them over."""

    name: str
    pool_id: str


@dataclass(frozen=True)
class Hooks:
    """Shell commands for one group of LUNs. Either may be empty."""

    group: str
    before: str = ""
    after: str = ""
    timeout_seconds: int = 60
    directory: str = "/"


@dataclass(frozen=True)
class Settings:
    """The content of the file. `pool_id` is that of the pool which it belongs to."""

    pool_id: str
    peers: list[Peer] = field(default_factory=list)
    removed: list[RemovedPeer] = field(default_factory=list)
    hooks: list[Hooks] = field(default_factory=list)

    def peer_with_id(self, pool_id: bytes) -> Peer | None:
        return next((peer for peer in self.peers if peer.pool_id == pool_id.hex()), None)

    def peer_named(self, name: str) -> Peer:
        for peer in self.peers:
            if peer.name == name:
                return peer
        known = ", ".join(peer.name for peer in self.peers)
        advice = f"its peers are {known}" if known else "add one with 'lsfs peer add'"
        raise Refused(errno.ENOENT, f"the pool has no peer called '{name}'; {advice}")

    def hooks_of(self, group: bytes) -> Hooks | None:
        return next((hooks for hooks in self.hooks if hooks.group == group.hex()), None)


def _typed(kind: Any, value: object, what: str) -> Any:
    """Returns JSON as a value of a type. Its ValueError shows no value, since a command may hold a secret."""
    if kind in (Peer, RemovedPeer, Hooks, Settings) and isinstance(value, dict):
        types = {each.name: each.type for each in fields(kind)}
        if unknown := value.keys() - types.keys():
            raise ValueError(f"this release has no setting {min(unknown)!r}")
        try:
            return kind(**{name: _typed(types[name], inner, name) for name, inner in value.items()})
        except TypeError:
            raise ValueError(f"a setting is missing from {what}") from None
    if get_args(kind) and isinstance(value, list):
        return [_typed(get_args(kind)[0], item, what) for item in value]
    if type(value) is not kind or (isinstance(value, str) and not is_argument(value)):
        raise ValueError(f"{what} has the wrong type")
    return value


def parse_settings(content: bytes) -> Settings:
    """Parses the content of the file, or raises a ValueError that names what is wrong."""
    try:
        settings: Settings = _typed(Settings, json.loads(content), "the file")
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not JSON") from None
    except (UnicodeError, RecursionError):
        raise ValueError("it is not JSON") from None
    ids = [settings.pool_id, *(peer.pool_id for peer in settings.peers)]
    if not all(
        re.fullmatch("[0-9a-f]{32}", each) for each in (*ids, *(old.pool_id for old in settings.removed))
    ):
        raise ValueError("a pool_id is not 32 hexadecimal digits in lower case")
    if len(set(ids)) < len(ids) or len({peer.name for peer in settings.peers}) < len(settings.peers):
        raise ValueError("two peers have one name or one pool_id")
    for peer in settings.peers:
        try:
            require_peer_name(peer.name)
            parse_address(peer.url)
        except Error as error:
            raise ValueError(str(error)) from None
        if not (peer.ssh and peer.ssh[0] and peer.lsfs):
            raise ValueError("a peer's ssh or lsfs is empty")
    if not all(0 < hooks.timeout_seconds <= MOST_HOOK_SECONDS for hooks in settings.hooks):
        raise ValueError(f"timeout_seconds is not from 1 to {MOST_HOOK_SECONDS}")
    return settings


class SettingsFile:
    """Reads and replaces the file. Each use reads it again, so an edit needs no remount."""

    def __init__(self, directory: Path, pool_id: bytes) -> None:
        self.directory, self._path = directory, directory / SETTINGS_NAME
        self._empty = Settings(pool_id.hex())
        self._changing = trio.Lock()
        # What the last reading gave, for a status that cannot wait.
        self.last: Settings | None = None
        self.problem: str | None = None

    async def read(self) -> Settings:
        try:
            self.last, self.problem = await trio.to_thread.run_sync(self._read, abandon_on_cancel=True), None
        except Refused as error:
            self.problem = str(error)
            raise
        return self.last

    def _read(self) -> Settings:
        try:
            with open(os.open(self._path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
                self._require_trusted(os.fstat(file.fileno()))
                settings = parse_settings(file.read(_MOST_FILE_BYTES))
        except FileNotFoundError:
            return self._empty
        except OSError as error:
            problem = "it is a symbolic link" if error.errno == errno.ELOOP else error.strerror
            raise Refused(error.errno or errno.EIO, f"cannot read {self._path}: {problem}") from error
        except ValueError as error:
            raise Refused(
                errno.EINVAL, f"{self._path} is malformed, since {error}; correct or delete it"
            ) from error
        # The file of another pool, which was once in this directory or has been moved here, says nothing.
        return settings if settings.pool_id == self._empty.pool_id else self._empty

    def _require_trusted(self, status: os.stat_result) -> None:
        if (
            not stat.S_ISREG(status.st_mode)
            or status.st_uid not in (0, os.geteuid())
            or status.st_mode & 0o022
        ):
            advice = f"look through it, then give it to user {os.geteuid()} with mode 600"
            raise Refused(errno.EPERM, f"{self._path} is ignored, since another user can write it; {advice}")

    async def change(self, change: Callable[[Settings], Settings]) -> None:
        """Replaces the file durably and whole."""
        async with self._changing:
            old = await self.read()
            if (new := change(old)) != old:
                await trio.to_thread.run_sync(self._write, new)
                self.last = new

    def _write(self, settings: Settings) -> None:
        content, new = json.dumps(asdict(settings), indent=2).encode() + b"\n", self._path.with_suffix(".new")
        if len(content) >= _MOST_FILE_BYTES:
            raise Refused(
                errno.E2BIG, f"the peers and hooks of a pool can take {_MOST_FILE_BYTES >> 10} KiB at most"
            )
        try:
            with contextlib.suppress(FileNotFoundError):
                new.unlink()
            with open(os.open(new, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            new.replace(self._path)
            sync_directory(self._path.parent)
        except OSError as error:
            raise Refused(error.errno or errno.EIO, f"cannot write {self._path}: {error.strerror}") from error
