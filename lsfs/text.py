"""Parses what users type, such as sizes, durations and rules for keeping, and formats what they are shown."""

import errno
import os
import re
import signal
import unicodedata
from collections.abc import Sequence
from fractions import Fraction

from lsfs.errors import Error

DEFAULT_MEMORY = "512M"
DEFAULT_CACHE, DEFAULT_RETENTION, DEFAULT_BUCKET_SIZE = "10G", "1d", "16T"
MOST_HOOK_SECONDS = 3600
_LEAST_MEMORY_BYTES = 64 << 20
_MOST_MEMORY_BYTES = 1 << 40

_PREFIXES = "kmgtpe"
_SIZE = re.compile(
    r"(\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})\s*(?:([kmgtpe])(ib|i|b)?|b)?", re.ASCII | re.IGNORECASE
)
_DURATION = re.compile(r"(\d{1,30}) ?([smhdw])", re.ASCII | re.IGNORECASE)
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_KEEP_UNITS = ("", "h", "d", "w")
_KEEP_RULE = re.compile(r"([0-9]+) ?([hdw]?)")
# A blank alone separates two rules only after a unit, so that "1 000" is not taken for two.
_KEEP_RULES = re.compile(r"(?:[0-9]{1,30}(?: ?[hdw] ?[,;]? ?| ?[,;] ?|$)){1,8}", re.ASCII | re.IGNORECASE)
_MOST_KEPT = 9999
_MOST_SECONDS = 100 * 366 * 86400
# Controls, line breaks, and the marks that reorder text on a terminal or cannot be seen there.
_UNSAFE_CATEGORIES = ("Cc", "Zl", "Zp", "Cs")
_INVISIBLE = "\u200b\u2060\ufeff\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def parse_size(size: int | str) -> int:
    """Returns a size in bytes. As in coreutils, 10G, 10g, 10GiB, 10 GiB and 1.5T are binary, and 10GB is decimal."""
    match = _SIZE.fullmatch(" ".join(str(size).split()))
    if not match or ("." in match[1] and not match[2]):
        raise Error(errno.EINVAL, f"'{size}' is not a size; write it like 512M, 10G, 1.5T or 10GB")
    number, prefix, suffix = match.groups()
    unit = (
        (1000 if (suffix or "").lower() == "b" else 1024) ** (_PREFIXES.index(prefix.lower()) + 1)
        if prefix
        else 1
    )
    return int(Fraction(number) * unit)


def parse_memory(size: int | str) -> int:
    """Parses the memory budget of a pool like any size, and refuses one outside 64 MiB to 1 TiB."""
    memory_bytes = parse_size(size)
    if not _LEAST_MEMORY_BYTES <= memory_bytes <= _MOST_MEMORY_BYTES:
        raise Error(
            errno.EINVAL, f"memory must be at least 64M and at most 1T, not {format_size(memory_bytes)}"
        )
    return memory_bytes


def parse_duration(duration: int | str) -> int:
    """Returns a duration in seconds. As text it needs a unit, as in 90s, 15m, 1h, 1d or 2w, unless it is 0."""
    text = (
        f"{duration}s" if isinstance(duration, int) or duration.strip() == "0" else " ".join(duration.split())
    )
    if not (match := _DURATION.fullmatch(text)):
        raise Error(errno.EINVAL, f"'{duration}' is not a duration; write it like 0s, 90s, 15m, 1h, 1d or 2w")
    if (seconds := int(match[1]) * _UNIT_SECONDS[match[2].lower()]) > _MOST_SECONDS:
        raise Error(errno.EINVAL, f"a duration can be at most 100 years, not {duration}")
    return seconds


def parse_hook_timeout(duration: str) -> int:
    if not 0 < (seconds := parse_duration(duration)) <= MOST_HOOK_SECONDS:
        raise Error(errno.EINVAL, f"--hook-timeout must be from 1s to {format_duration(MOST_HOOK_SECONDS)}")
    return seconds


def format_duration(seconds: int) -> str:
    """Formats a duration as `parse_duration` takes it, in the largest unit that divides it."""
    unit = max(
        (unit for unit, each in _UNIT_SECONDS.items() if seconds % each == 0), key=_UNIT_SECONDS.__getitem__
    )
    return f"{seconds // _UNIT_SECONDS[unit]}{unit}" if seconds else "0s"


def parse_keep(rules: str) -> list[int]:
    """Returns how many newest, hourly, daily and weekly snapshots rules such as 10 or 24h,7d,4w keep."""
    counts: dict[str, int] = {}
    text = " ".join(rules.split())
    if not _KEEP_RULES.fullmatch(text):
        advice = "write a count, or hourly, daily and weekly ones like 24h,7d,4w"
        raise Error(errno.EINVAL, f"'{rules}' does not say how many snapshots to keep; {advice}")
    for count, unit in _KEEP_RULE.findall(text.lower()):
        if unit in counts:
            raise Error(errno.EINVAL, f"'{rules}' has two rules of one kind")
        counts[unit] = int(count)
    if not 0 < max(counts.values()) <= _MOST_KEPT:
        raise Error(
            errno.EINVAL, f"'{rules}' must keep at least one snapshot, and at most {_MOST_KEPT} of each kind"
        )
    return [counts.get(unit, 0) for unit in _KEEP_UNITS]


def format_keep(counts: Sequence[int]) -> str:
    return ",".join(f"{count}{unit}" for count, unit in zip(counts, _KEEP_UNITS, strict=True) if count)


def format_age(seconds: float) -> str:
    """Formats a time roughly, such as "40 s", "12 min" or "3.5 h"."""
    for unit, each, limit in (("s", 1, 120), ("min", 60, 7200)):
        if seconds < limit:
            return f"{seconds / each:.0f} {unit}"
    return f"{seconds / 3600:.1f} h" if seconds < 2 * 86400 else f"{seconds / 86400:.1f} days"


def parse_durability(durability: str) -> bool:
    """Returns whether a sync waits for the bucket."""
    if durability.lower() not in ("local", "bucket"):
        raise Error(errno.EINVAL, f"durability is 'local' or 'bucket', not '{durability}'")
    return durability.lower() == "bucket"


def parse_member(text: str) -> str:
    """Returns a member's id in lower case, or else its path, made absolute for a daemon in another directory."""
    is_id = re.fullmatch("[0-9a-fA-F]{32}", text) and not os.path.lexists(text)
    return text.lower() if is_id else os.path.abspath(text)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def describe_exit(code: int) -> str:
    """Says how a process ended, from its exit code or the negated signal that killed it."""
    return f"was killed by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with {code}"


def format_size(count: float) -> str:
    """Formats a number of bytes in binary units, such as "1.5 GiB"."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"):
        if abs(count) < 1023.95 or unit == "EiB":
            break
        count /= 1024
    return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"


def printable(text: str) -> str:
    """Escapes invisible characters, those that a terminal would act on, and bytes that are not UTF-8."""

    def escape(character: str) -> str:
        code = ord(character)
        if unicodedata.category(character) not in _UNSAFE_CATEGORIES and character not in _INVISIBLE:
            return character
        return f"\\x{code & 0xFF:02x}" if code < 0x80 or 0xDC80 <= code <= 0xDCFF else f"\\u{code:04x}"

    return text if text.isprintable() else "".join(map(escape, text))
