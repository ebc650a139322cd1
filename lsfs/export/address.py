"""Parses the `ADDRESS[:PORT]` that an export listens on, and resolves it."""

import errno
import ipaddress
import re
import socket
from typing import NamedTuple

from lsfs.errors import Error

NBD_PORT = 10809
_LABEL = r"[a-z0-9_](?:[a-z0-9_-]{0,61}[a-z0-9_])?"
_HOST_NAME = re.compile(rf"(?:{_LABEL}\.)*(?P<last>{_LABEL})\.?", re.ASCII | re.IGNORECASE)
_NUMBER = re.compile(r"\d+|0x[0-9a-f]*", re.ASCII | re.IGNORECASE)
_ZONE = re.compile(r"[\w-]{1,15}(?:\.\d{1,4})?", re.ASCII)


class Address(NamedTuple):
    """A host name or an IP address, without brackets, and a TCP port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Endpoint(NamedTuple):
    """One of the IP addresses that an `Address` stands for, in the form that `bind` takes."""

    family: socket.AddressFamily
    socket_address: tuple[object, ...]

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(str(self.socket_address[0])).is_loopback


def parse_address(text: str) -> Address:
    """Parses HOST, HOST:PORT, IPV6, [IPV6] or [IPV6]:PORT. It looks no name up."""
    port: str | None
    if bracketed := re.fullmatch(r"\[([^\]]*:[^\]]*)\](?::(.*))?", text, re.DOTALL):
        host, port = bracketed.groups()
    elif text.count(":") == 1:
        host, port = text.split(":")
    else:
        host, port = text, None
    if not _is_host(host):
        advice = "write it like 127.0.0.1, 0.0.0.0:10809, [::1]:10809 or host.example"
        raise Error(errno.EINVAL, f"'{text}' is not an address; {advice}")
    if port is not None and not (re.fullmatch("[0-9]{1,5}", port) and 0 < int(port) < 1 << 16):
        raise Error(errno.EINVAL, f"the port in '{text}' must be a number from 1 to 65535")
    return Address(host, NBD_PORT if port is None else int(port))


def _is_host(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        # The C library would take a bare port such as 10809, or 0, for an IPv4 address.
        name = _HOST_NAME.fullmatch(text)
        return bool(name and len(text) <= 253 and not _NUMBER.fullmatch(name["last"]))
    return "%" not in text or bool(_ZONE.fullmatch(text.partition("%")[2]))


def resolve(address: Address) -> list[Endpoint]:
    """Looks the host up. Callers check and bind this one answer, since a second lookup might give another."""
    try:
        found = socket.getaddrinfo(address.host.encode(), address.port, type=socket.SOCK_STREAM)
    except socket.gaierror as error:
        raise Error(errno.ENOENT, f"cannot find the address of {address.host}: {error.strerror}") from error
    return list(dict.fromkeys(Endpoint(family, place) for family, _, _, _, place in found))
