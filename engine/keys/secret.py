"""What opens an encrypted pool. The command line uses this before it loads the engine, so it imports little."""

import codecs
import contextlib
import ctypes
import errno
import hashlib
import resource
import unicodedata
from dataclasses import dataclass, field

from engine.errors import Refused

MOST_SECRET_BYTES = 1 << 20
_PR_SET_DUMPABLE = 4


@dataclass(frozen=True)
class Secret:
    """The hash of a passphrase or a key file, or else a master key that an earlier opening has unwrapped."""

    content: bytes = field(repr=False)
    is_master_key: bool = False


def keep_out_of_core_dumps() -> None:
    """Turns core dumps off for this process. The limit alone would not stop those that are piped to a program."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, resource.getrlimit(resource.RLIMIT_CORE)[1]))
    ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, *map(ctypes.c_ulong, (0, 0, 0, 0)))


def _text_in(content: bytes) -> str | None:
    # Windows PowerShell saves UTF-16. The zero byte tells it from a random key that begins like that by chance.
    is_utf16 = content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) and b"\0" in content
    with contextlib.suppress(UnicodeDecodeError):
        text = content.decode("utf-16" if is_utf16 else "utf-8")
        if not any(unicodedata.category(character) == "Cc" for character in set(text) - set("\t\r\n")):
            return text
    return None


def secret_from(content: bytes | str) -> Secret:
    """Hashes a passphrase or a key file. Text is normalised, so that it does not matter how an editor saved it."""
    if isinstance(content, str):
        content = content.encode(errors="surrogateescape")
    if len(content) > MOST_SECRET_BYTES:
        raise Refused(errno.EFBIG, "a key can have at most 1 MiB")
    if (text := _text_in(content)) is not None:
        text = text.removeprefix("\ufeff").replace("\r\n", "\n").rstrip("\r\n")
        content = unicodedata.normalize("NFC", text).encode()
    if not content:
        raise Refused(errno.EINVAL, "the key is empty")
    return Secret(hashlib.sha512(content).digest())
