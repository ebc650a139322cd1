"""Finds the keys that sign requests to a bucket. No message or repr shows any part of them."""

import codecs
import errno
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from engine.errors import Refused

# In place of a file's path: the machine's own role, from its metadata service or its container's agent.
INSTANCE = "instance"

_KEY_ID, _SECRET, _TOKEN = "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"
_MOST_FILE_BYTES = 1 << 20
_SECTION = re.compile(r"\[([^\]]*)\]\s*(?:[#;].*)?")
_SETTING = re.compile(r"(?:export\s+)?(\w+)\s*[=:](.*)")
_QUOTED = re.compile(r"""(["'])(.*?)\1(?:\s+[#;].*)?""")
_COMMENT = re.compile(r"\s[#;]")
# The key id and the token travel in HTTP headers.
_HEADER_WORD = re.compile(r"[!-~]*")


@dataclass(frozen=True)
class Keys:
    key_id: str = field(repr=False)
    secret: str = field(repr=False)
    token: str | None = field(default=None, repr=False)


def find_keys(path: str | None) -> Keys:
    """Reads the keys from a file. Without one, it tries the AWS_* variables and then the file of Amazon's tools."""
    if path is not None:
        return _read_keys(path)
    variables = {name: os.environ.get(name, "").strip() for name in (_KEY_ID, _SECRET, _TOKEN)}
    if variables[_KEY_ID] or variables[_SECRET]:
        return _checked_keys(variables, "the environment")
    if named := os.environ.get("AWS_SHARED_CREDENTIALS_FILE"):
        return _read_keys(os.path.expanduser(named))
    if os.path.exists(usual := os.path.expanduser("~/.aws/credentials")):
        return _read_keys(usual)
    raise Refused(
        errno.EACCES,
        f"there are no credentials for the bucket: set {_KEY_ID} and {_SECRET}, or give init, attach or mount "
        f"--credentials FILE, or --credentials {INSTANCE} for this machine's role",
    )


def parse_keys(content: bytes, source: str) -> Keys:
    """Reads Amazon's ini format or lines of KEY=value. Messages call the file `source`."""
    # configparser reads only one of the two formats, and quotes the lines that it rejects.
    profiles: dict[str | None, dict[str, str]] = {}
    profile = None
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    for number, line in enumerate(map(str.strip, re.split(r"\r\n?|\n", text)), 1):
        if section := _SECTION.fullmatch(line):
            profile = section[1].strip().removeprefix("profile ").strip()
            profiles.setdefault(profile, {})
        elif setting := _SETTING.fullmatch(line):
            name, value = setting[1].upper(), _unquoted(setting[2])
            if name not in (_KEY_ID, _SECRET, _TOKEN):
                continue
            if value is None:
                raise _invalid(f"line {number} of {source} has a quote that does not enclose the value")
            if profiles.setdefault(profile, {}).setdefault(name, value) != value:
                raise _invalid(f"line {number} of {source} sets {name} a second time; keep only one")
        elif line and not line.startswith(("#", ";")):
            raise _invalid(f"line {number} of {source} is neither NAME=value nor [PROFILE]")
    return _checked_keys(_choose_profile(profiles, source), source)


def _read_keys(path: str) -> Keys:
    source = f"the credentials file {path}"
    try:
        with open(path, "rb") as file:
            content = file.read(_MOST_FILE_BYTES + 1)
    except OSError as error:
        # A path that names nothing may be the keys themselves, given where a file was expected.
        shown = source if os.path.lexists(path) else "the credentials file"
        raise Refused(error.errno or errno.EIO, f"cannot read {shown}: {error.strerror}") from None
    if len(content) > _MOST_FILE_BYTES:
        raise _invalid(f"{source} is too large to be one")
    return parse_keys(content, source)


def _unquoted(text: str) -> str | None:
    """Returns a value without its quotes or a comment after it, or None if the quotes do not match."""
    if not text.lstrip().startswith(("'", '"')):
        return _COMMENT.split(text)[0].strip()
    quoted = _QUOTED.fullmatch(text.strip())
    return quoted[2] if quoted else None


def _choose_profile(profiles: Mapping[str | None, Mapping[str, str]], source: str) -> Mapping[str, str]:
    """Returns the settings of the profile to use. The profile None holds what comes before any [PROFILE] line."""
    if not profiles.keys() - {None}:
        return profiles.get(None, {})
    if wanted := os.environ.get("AWS_PROFILE", "").strip():
        if wanted not in profiles:
            raise _invalid(f"{source} has no profile {wanted!r}, which AWS_PROFILE names")
        return profiles[wanted]
    with_keys = {name: settings for name, settings in profiles.items() if settings}
    if "default" in with_keys:
        return with_keys["default"]
    if len(with_keys) > 1:
        raise _invalid(f"{source} has several profiles and no default one; choose one with AWS_PROFILE")
    return next(iter(with_keys.values()), {})


def _checked_keys(settings: Mapping[str, str], source: str) -> Keys:
    for name in (_KEY_ID, _SECRET):
        if not settings.get(name):
            raise _invalid(f"{source} does not set {name}")
    for name, value in settings.items():
        is_text = value.isprintable() and "\N{REPLACEMENT CHARACTER}" not in value
        if not (is_text if name == _SECRET else _HEADER_WORD.fullmatch(value)):
            raise _invalid(f"{name} in {source} has a character that no key has")
    return Keys(settings[_KEY_ID], settings[_SECRET], settings.get(_TOKEN) or None)


def _invalid(message: str) -> Refused:
    return Refused(errno.EINVAL, message)
