"""Where a pool's objects are: a bucket, a prefix in it, and the server that holds it."""

import errno
import ipaddress
import os
import re
import unicodedata
from dataclasses import dataclass

from engine.errors import Refused

# S3 limits a key to 1024 bytes of UTF-8. The pool's own keys take up to 80, and a slash joins the two.
MOST_PREFIX_BYTES = 1024 - 80 - 1

_SCHEME = "s3://"
# Wider than Amazon's rule for new buckets, since old ones and other stores have capitals and underscores.
_BUCKET = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{2,254}")
_REGION = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}")
_ENDPOINT = re.compile(
    r"(?P<host>(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?|\[[0-9a-fA-F:.]+\])(?::(?P<port>\d{1,5}))?(?:/[\w~-][\w.~-]*)*",
    re.ASCII,
)
# A URL parser takes a host whose last label is a number for an IPv4 address.
_NUMERIC_HOST = re.compile(r"(?:.*\.)?(?:\d+|0x[0-9a-f]*)\.?", re.IGNORECASE)


@dataclass(frozen=True)
class Address:
    """The place of a pool. The prefix has no slash at either end, and may be empty. No endpoint means Amazon."""

    bucket: str
    prefix: str
    endpoint: str | None
    region: str | None

    @property
    def url(self) -> str:
        url = f"{_SCHEME}{self.bucket}/{self.prefix}"
        # The slash keeps a blank at the end of the prefix from being trimmed when the URL is parsed again.
        return f"{url}/" if url[-1].isspace() else url.removesuffix("/")


def parse_address(url: str, endpoint: str | None = None, region: str | None = None) -> Address:
    """Reads `s3://BUCKET/PREFIX`. An endpoint or region that is not given comes from the AWS_* variables.

    The prefix is taken literally, with no percent-decoding. No refusal repeats the input, which may hold a secret.
    """
    url = url.strip()
    if url[: len(_SCHEME)].lower() != _SCHEME:
        raise _invalid("a bucket is given as s3://BUCKET or s3://BUCKET/PREFIX")
    bucket, _, prefix = url[len(_SCHEME) :].removesuffix("/").partition("/")
    if "@" in bucket or ":" in bucket:
        raise _invalid("s3:// is followed by the bucket's name; give the endpoint and credentials separately")
    if not _BUCKET.fullmatch(bucket):
        raise _invalid("a bucket's name is 3 to 255 letters, digits, dots, hyphens and underscores")
    if prefix or url.endswith("//"):
        _check_prefix(prefix)
    endpoint, source = _choose(endpoint, "the endpoint", "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
    endpoint = endpoint and _parse_endpoint(endpoint, source)
    region, source = _choose(region, "the region", "AWS_REGION", "AWS_DEFAULT_REGION")
    if region and not _REGION.fullmatch(region):
        raise _invalid(f"{source} must be a name such as eu-west-1")
    return Address(bucket, prefix, endpoint, region)


def _choose(given: str | None, name: str, *variables: str) -> tuple[str | None, str]:
    """Returns the first value that is not blank, and what a message should call it."""
    for source, value in [(name, given), *((variable, os.environ.get(variable)) for variable in variables)]:
        if value and value.strip():
            return value.strip(), source
    return None, name


def _check_prefix(prefix: str) -> None:
    if {"", ".", ".."} & set(prefix.split("/")):
        raise _invalid("the prefix must not have two slashes in a row, nor . or .. between slashes")
    if "\\" in prefix:
        raise _invalid("the prefix must not have a backslash, which some stores take for a slash")
    # Listings are XML, which cannot carry all of these, and a message must stay on one line.
    if any(unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or c in "\ufffe\uffff" for c in prefix):
        raise _invalid("the prefix must be UTF-8 text without control characters")
    if len(prefix.encode()) > MOST_PREFIX_BYTES:
        raise _invalid(f"the prefix must be at most {MOST_PREFIX_BYTES} bytes long")


def _parse_endpoint(text: str, source: str) -> str:
    if "@" in text:
        raise _invalid(f"{source} must not hold a user or password; give the credentials separately")
    scheme, separator, rest = text.partition("://")
    if not separator or scheme.lower() not in ("http", "https"):
        raise _invalid(f"{source} must start with https:// or http://")
    match = _ENDPOINT.fullmatch(rest.rstrip("/"))
    if not match or not _is_host(match["host"]) or not 0 < int(match["port"] or 1) < 1 << 16:
        raise _invalid(f"{source} must be a URL such as https://HOST or http://HOST:PORT")
    return f"{scheme.lower()}://{match[0]}"


def _is_host(host: str) -> bool:
    try:
        if host.startswith("["):
            ipaddress.IPv6Address(host[1:-1])
        elif _NUMERIC_HOST.fullmatch(host):
            ipaddress.IPv4Address(host)
        else:
            host.lower().encode().decode("idna")
    except ValueError:
        return False
    return True


def _invalid(message: str) -> Refused:
    return Refused(errno.EINVAL, message)
