"""Checks the files that TLS needs, and returns the options with which nbdkit requires TLS of every client.

Only paths go to nbdkit, and no message quotes what a file holds.
"""

import errno
import re
import stat
from pathlib import Path

from lsfs.errors import Error
from lsfs.mounts import real_path

_CERTIFICATE_FILES = ("ca-cert.pem", "server-cert.pem", "server-key.pem")
_KEY_LINE = re.compile(rb"[^:]+:(?:[0-9a-fA-F]{2})+")


def psk_options(file: str) -> list[str]:
    """Returns the options for pre-shared keys. nbdkit would start with a bad file, and then refuse every client."""
    path = real_path(file)
    _require_readable_file(path)
    content = path.read_bytes()
    if b"\r" in content or content.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")):
        problem = "has Windows line ends or a byte-order mark"
        raise Error(errno.EINVAL, f"{file} {problem}; save it as plain text with Unix line ends")
    if not content.strip():
        raise Error(errno.EINVAL, f"{file} holds no keys; make one with psktool")
    for number, line in enumerate(content.split(b"\n"), 1):
        if line and not _KEY_LINE.fullmatch(line):
            raise Error(errno.EINVAL, f"line {number} of {file} is not USER:KEY, with the key in hexadecimal")
    return ["--tls=require", f"--tls-psk={path}"]


def certificate_options(directory: str) -> list[str]:
    """Returns the options for X.509, under which a client needs a certificate from the same authority."""
    path = real_path(directory)
    for name in _CERTIFICATE_FILES:
        _require_readable_file(path / name)
    return ["--tls=require", f"--tls-certificates={path}", "--tls-verify-peer"]


def _require_readable_file(path: Path) -> None:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise Error(errno.EINVAL, "it is not a regular file")
        path.open("rb").close()
    except OSError as error:
        raise Error(error.errno, f"cannot read {path}, which TLS needs: {error.strerror}") from error
