"""Gets the secret of an encrypted pool from a file or a terminal."""

import contextlib
import errno
import fcntl
import getpass
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from engine.errors import Refused
from engine.keys.secret import MOST_SECRET_BYTES, Secret, keep_out_of_core_dumps, secret_from
from lsfs.control.recognition import looks_encrypted
from lsfs.errors import Error
from lsfs.text import printable

# systemd puts the credential of this name into $CREDENTIALS_DIRECTORY.
_CREDENTIAL = "lsfs-key"


@contextlib.contextmanager
def _refusing(source: str) -> Iterator[None]:
    try:
        yield
    except Refused as error:
        raise Error(error.errno, f"{source}: {error}") from None
    except OSError as error:
        raise Error(error.errno, f"cannot read {source}: {error.strerror}") from None


def given_secret(content: str | bytes) -> Secret:
    keep_out_of_core_dumps()
    with _refusing("the key cannot be used"):
        return secret_from(content)


def read_secret(path: str | os.PathLike[str]) -> Secret:
    keep_out_of_core_dumps()
    with _refusing(f"the key file {os.fspath(path)}"), open(path, "rb") as file:
        return secret_from(file.read(MOST_SECRET_BYTES + 1))


def key_file_in_environment() -> str | None:
    directory = os.environ.get("CREDENTIALS_DIRECTORY")
    credential = directory and os.path.join(directory, _CREDENTIAL)
    return os.environ.get("LSFS_KEY_FILE") or (
        credential if credential and os.path.exists(credential) else None
    )


def secret_from_file(key_file: str | None) -> Secret | None:
    """Reads the file that is given, or else the one that the environment names, if any."""
    path = key_file_in_environment() if key_file is None else key_file
    return None if path is None else read_secret(path)


def _has_terminal() -> bool:
    """Returns whether the user sits at a terminal, even if standard input is a pipe, as for `lsfs receive`."""
    if sys.stdin.isatty():
        return True
    with contextlib.suppress(OSError), open("/dev/tty"):
        return sys.stderr.isatty()
    return False


@contextlib.contextmanager
def _turn_at_terminal() -> Iterator[None]:
    """Makes the two ends of a pipe ask in turn, since the first to finish would turn the other's echo on."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            # /dev/tty is one file for all terminals, so a lock on it would hold up other users.
            name = os.ttyname(sys.stderr.fileno() if sys.stderr.isatty() else sys.stdin.fileno())
            terminal = os.open(name, os.O_WRONLY | os.O_NOCTTY)
            stack.callback(os.close, terminal)
            fcntl.flock(terminal, fcntl.LOCK_EX)
        yield


def ask(prompt: str) -> Secret | None:
    """Asks without echo. Returns None if there is no terminal."""
    if not _has_terminal():
        return None
    keep_out_of_core_dumps()
    try:
        with _turn_at_terminal():
            return given_secret(getpass.getpass(printable(prompt)))
    except EOFError:
        # Nothing has ended the line of the prompt.
        print(file=sys.stderr)
        raise Error(errno.ENOKEY, "no passphrase was given") from None
    except UnicodeDecodeError:
        raise Error(
            errno.EINVAL, "the passphrase is not in the terminal's encoding; use a key file"
        ) from None


def ask_for_new(option: str) -> Secret:
    if (secret := ask("New passphrase: ")) is None:
        raise Error(errno.ENOKEY, f"there is no terminal to ask for a new passphrase; give {option} FILE")
    if ask("The same again: ") != secret:
        raise Error(errno.EINVAL, "the two passphrases differ; nothing was changed")
    return secret


def secret_for(pool: Path, key_file: str | None) -> Secret | None:
    """Returns the secret from a file, or else from the terminal if the pool needs one."""
    return secret_from_file(key_file) or (ask(f"Passphrase for {pool}: ") if looks_encrypted(pool) else None)
