"""The parser of `--listen`."""

import ipaddress
import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsfs.errors import Error
from lsfs.export.address import Address, parse_address, resolve

HOSTS = st.ip_addresses().map(str) | st.from_regex(
    r"([a-z0-9]{1,9}\.){0,3}[a-z][a-z0-9]{0,9}", fullmatch=True
)
PIECES = [
    *"[]:.%-= ,\n\0\udc80\u0661",
    "::",
    "::1",
    "127.0.0.1",
    "0",
    "0x7f",
    "80",
    "65536",
    "host",
    "fe80::1",
]


@settings(deadline=None)
@given(HOSTS, st.integers(1, 65535))
def test_an_address_reads_back_as_it_is_printed(host, port):
    assert parse_address(str(Address(host, port))) == (host, port)
    assert parse_address(host) == (host, 10809)


@settings(max_examples=1000, deadline=None)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=6).map("".join))
def test_any_text_is_refused_or_means_what_it_says(text):
    try:
        address = parse_address(text)
    except Error as error:
        assert f"'{text}'" in str(error)
        return
    assert address.host in text and address.host.isascii() and address.host.isprintable()
    assert 1 <= address.port <= 65535 and parse_address(str(address)) == address
    try:
        packed = socket.inet_aton(address.host)
    except OSError:
        return
    assert str(ipaddress.ip_address(packed)) == address.host


@pytest.mark.parametrize(
    "text", ["", ":80", "10809", "0", "127.1", "[::1", "[::1]80", "[host]", "a b", "-x", "*"]
)
def test_a_malformed_host_is_refused(text):
    with pytest.raises(Error, match="is not an address"):
        parse_address(text)


@pytest.mark.parametrize("port", ["", "0", "65536", "-1", "+80", " 80", "80\n", "nbd", "\u0661", "9" * 5000])
def test_a_malformed_port_is_refused(port):
    for host in ("localhost", "[::1]"):
        with pytest.raises(Error, match="from 1 to 65535"):
            parse_address(f"{host}:{port}")


def test_only_loopback_addresses_count_as_loopback():
    def is_loopback(text):
        (endpoint,) = resolve(parse_address(text))
        return endpoint.is_loopback

    assert all(map(is_loopback, ["127.0.0.1", "127.8.9.10:1", "::1", "[::1]"]))
    assert not any(map(is_loopback, ["0.0.0.0", "::", "192.0.2.1", "[2001:db8::1]:80", "::ffff:192.0.2.1"]))
