"""The names and URLs of peers, and the first bytes that a sender and `lsfs peer serve` exchange."""

import errno
import os
import re
import shlex
import struct
import sys
from typing import NamedTuple

from lsfs.errors import Error

# Both sides begin with this. The sender then names the directory, which therefore never passes through a shell.
BANNER = b"lsfspeer\x01\0\0\0"
DIRECTORY_LENGTH = struct.Struct("<H")
MOST_DIRECTORY_BYTES = 4095
NO_PEER_NAME = "none"

_MOST_NAME_LENGTH = 64
_FORM = "write it like ssh://[USER@]HOST[:PORT]/DIRECTORY"
# Neither a user nor a host may look like an option, or mean anything to the shell that runs a ProxyCommand.
_AUTHORITY = re.compile(
    r"(?:(?P<user>\w[\w.@+-]*)@)?"
    r"(?:(?P<host>\w[\w.+-]*)|\[(?P<address>[0-9a-fA-F:.]+(?:%[\w.-]+)?)\])"
    r"(?::(?P<port>[0-9]{0,5}))?"
)


class Address(NamedTuple):
    """A directory in another pool. Without a host it is on this one."""

    directory: str
    host: str | None = None
    user: str | None = None
    port: int | None = None

    def command(self, ssh: list[str], lsfs: str) -> list[str]:
        """Returns the command whose standard input and output lead to the peer."""
        if self.host is None:
            return [sys.executable, "-P", "-m", "lsfs", "peer", "serve"]
        user = ["-l", self.user] if self.user else []
        port = ["-p", str(self.port)] if self.port else []
        program = f"~/{shlex.quote(lsfs[2:])}" if lsfs.startswith("~/") else shlex.quote(lsfs)
        return [*ssh, *user, *port, self.host, program, "peer", "serve"]

    def opening(self) -> bytes:
        directory = os.fsencode(self.directory)
        return BANNER + DIRECTORY_LENGTH.pack(len(directory)) + directory


def _is_url(text: str) -> bool:
    return re.match(r"\s*[A-Za-z][\w+.-]*://", text) is not None


def typed_url(text: str) -> str:
    """Returns what a user typed for a peer in the form that is stored: a URL, or an absolute path."""
    if _is_url(text):
        return text.strip()
    host, colon, directory = text.partition(":")
    if text and (not colon or "/" in host or os.path.lexists(text)):
        return os.path.abspath(text)
    # This is how scp and rsync name a directory on a host.
    if host.lower() != "ssh" and _AUTHORITY.fullmatch(host) and "@" not in directory:
        raise Error(errno.EINVAL, f"write the peer as a URL, like ssh://{host}/{directory.lstrip('/')}")
    raise Error(errno.EINVAL, f"the peer is neither a URL nor a directory; {_FORM}")


def parse_address(url: str) -> Address:
    """Parses a URL or an absolute path. The directory is taken as it is written, without percent-decoding."""
    if not _is_url(url):
        if not url.startswith("/"):
            raise Error(errno.EINVAL, f"'{url}' is neither a URL nor an absolute path; {_FORM}")
        return Address(_checked_directory(url))
    scheme, _, rest = url.strip().partition("://")
    authority, slash, directory = rest.partition("/")
    if ":" in authority.rpartition("@")[0]:
        raise Error(
            errno.EINVAL, "a peer's URL cannot hold a password; ssh needs a key that it can use unasked"
        )
    if scheme.lower() != "ssh":
        raise Error(errno.EINVAL, f"a peer is reached through ssh, not {scheme}; {_FORM}")
    match = _AUTHORITY.fullmatch(authority) if len(authority) < 512 else None
    if not match or (match["port"] and not 0 < int(match["port"]) < 1 << 16):
        raise Error(errno.EINVAL, f"'{authority}' is not a host, with an optional user and port; {_FORM}")
    if not slash:
        raise Error(errno.EINVAL, f"'{url}' names no directory; {_FORM}")
    port = int(match["port"]) if match["port"] else None
    return Address(
        _checked_directory(f"/{directory}"), match["host"] or match["address"], match["user"], port
    )


def _checked_directory(directory: str) -> str:
    if not is_argument(directory) or len(os.fsencode(directory)) > MOST_DIRECTORY_BYTES:
        raise Error(
            errno.EINVAL, f"a peer's directory must be a path of at most {MOST_DIRECTORY_BYTES} bytes"
        )
    return directory


def is_argument(text: str) -> bool:
    """Returns whether a text can be given to a program."""
    try:
        return b"\0" not in os.fsencode(text)
    except UnicodeError:
        return False


def require_peer_name(name: str) -> None:
    if name.lower() == NO_PEER_NAME:
        raise Error(
            errno.EINVAL, f"a peer cannot be called '{name}', which means no peer in 'lsfs protect --to'"
        )
    if not (0 < len(name) <= _MOST_NAME_LENGTH and name.isprintable() and name == name.strip()):
        problem = f"1 to {_MOST_NAME_LENGTH} printable characters, with no blank at either end"
        raise Error(errno.EINVAL, f"'{name}' cannot be a peer's name, which has {problem}")


def split_command(command: str) -> list[str]:
    """Splits a command into words at blanks outside quotes. Nothing in it is expanded."""
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise Error(
            errno.EINVAL, f"the ssh command cannot be split into words: {str(error).lower()}"
        ) from error
    if not (words and words[0]):
        raise Error(errno.EINVAL, "the ssh command is empty")
    return words
