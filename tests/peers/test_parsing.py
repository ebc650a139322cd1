"""What users type or save for peers and policies."""

import contextlib
import json
import os
import shlex
from dataclasses import asdict

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.replication.keeping import Keep
from lsfs.errors import Error
from lsfs.peers.address import Address, parse_address, require_peer_name, split_command, typed_url
from lsfs.peers.settings import Hooks, Peer, RemovedPeer, Settings, parse_settings
from lsfs.text import format_keep, parse_keep
from tests.engine.fuzzing import EDITS, edited

fuzz = settings(derandomize=True, deadline=None, max_examples=400, database=None)


@pytest.mark.parametrize(
    "text", ["24h,7d,4w", "24H, 7D, 4W", " 4w 7 d;24\N{NO-BREAK SPACE}h ", "24h7d4w", "0,24h,7d,4w,"]
)
def test_rules_may_be_spelled_in_many_ways(text):
    assert parse_keep(text) == [0, 24, 7, 4]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "0",
        "0h,0d",
        "-1",
        "1.5",
        "1 000",
        "1,000",
        "12m",
        "24h,24h",
        "10000",
        "h",
        "7days",
        "9" * 5000,
        "٣",
    ],
)
def test_rules_that_keep_nothing_or_could_be_misread_are_refused(text):
    with pytest.raises(Error):
        parse_keep(text)


@fuzz
@given(st.text("0123456789hdwHm ,;.-", max_size=14))
def test_any_rules_are_refused_or_keep_something_and_print_as_they_parse(text):
    with contextlib.suppress(Error):
        counts = parse_keep(text)
        assert Keep(*counts).is_possible and parse_keep(format_keep(counts)) == counts


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("ssh://backup/srv/vms", Address("/srv/vms", "backup")),
        (" SSH://a.b@corp@h-1.example:022/a b/%41?#\n", Address("/a b/%41?#", "h-1.example", "a.b@corp", 22)),
        ("ssh://[fe80::1%eth0]:2222/", Address("/", "fe80::1%eth0", None, 2222)),
        ("ssh://backup:/srv", Address("/srv", "backup")),
        ("/mnt/ssh://x", Address("/mnt/ssh://x")),
    ],
)
def test_a_url_is_taken_apart(url, address):
    assert parse_address(url) == address


@pytest.mark.parametrize(
    "url",
    [
        *(
            "ssh://-oProxyCommand=x/d",
            "ssh://-l@h/d",
            "ssh://$(x)/d",
            "ssh://`x`@h/d",
            "ssh://a b/d",
            "ssh:///d",
        ),
        *(
            "ssh://h",
            "ssh://h:0/d",
            "ssh://h:65536/d",
            "ssh://u:secret@h/d",
            "sftp://u:secret@h/d",
            "https://h/d",
        ),
        *("relative", "ssh://h/a\0b", "ssh://h/" + "x" * 4096),
    ],
    ids=lambda url: ascii(url[:30]),
)
def test_a_url_that_is_wrong_or_could_act_on_ssh_is_refused_without_showing_a_password(url):
    with pytest.raises(Error) as refusal:
        parse_address(url)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize("text", ["", "ssh:/h/d", "<ssh://h/d>", "[::1]:/d", "u:secret@h:/d", "u@h:/d"])
def test_what_is_no_url_and_no_directory_is_refused_with_a_form_that_would_work(text):
    with pytest.raises(Error) as refusal:
        typed_url(text)
    assert str(refusal.value).endswith("ssh://u@h/d" if text == "u@h:/d" else "HOST[:PORT]/DIRECTORY")
    assert "secret" not in str(refusal.value)


@fuzz
@given(st.text("ah1-@:[]%/ $`'\n", max_size=12), st.text(max_size=6).filter(bool))
def test_no_url_puts_an_option_or_code_into_the_command(rest, program):
    with contextlib.suppress(Error):
        address = parse_address(f"ssh://{rest}/")
        for word in filter(None, (address.host, address.user)):
            assert not word.startswith("-") and shlex.quote(word) == word
        assert shlex.split(" ".join(address.command([], program)[-3:])) == [program, "peer", "serve"]


def test_the_ssh_command_is_split_and_not_expanded():
    assert split_command("""ssh -i '/a b/key' -o "X=$HOME" *""") == [
        "ssh",
        "-i",
        "/a b/key",
        "-o",
        "X=$HOME",
        "*",
    ]
    for command in ("", "ssh 'open", "''"):
        with pytest.raises(Error):
            split_command(command)


@pytest.mark.parametrize("name", ["", "none", "None", " a", "a\nb", "\x1b[0m", "x" * 65])
def test_a_name_that_could_not_be_shown_or_chosen_is_refused(name):
    with pytest.raises(Error):
        require_peer_name(name)


SETTINGS = Settings(
    "a" * 32,
    [Peer("sp\N{LATIN SMALL LETTER A WITH DIAERESIS}re", "ssh://h/d", "b" * 32, ["ssh", "-4"])],
    [RemovedPeer("old", "c" * 32)],
    [Hooks("d" * 16, "freeze secret", "thaw")],
)
TEXT = json.dumps(asdict(SETTINGS), indent=2, ensure_ascii=False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_may_have_been_saved_by_any_editor(encoding):
    assert parse_settings(TEXT.replace("\n", "\r\n").encode(encoding)) == SETTINGS


@fuzz
@given(
    EDITS,
    st.sampled_from(["60", '"thaw"', '"-4"', '"ssh://h/d"', '"old"']),
    st.sampled_from(["null", "[]", "{}", "true", "0", '""', '"\\ud800"']),
    st.booleans(),
)
def test_any_file_is_refused_without_quoting_a_command_or_gives_commands_that_can_be_run(
    edits, old, new, by_bytes
):
    try:
        found = parse_settings(edited(TEXT.encode(), edits) if by_bytes else TEXT.replace(old, new).encode())
    except ValueError as error:
        assert "secret" not in str(error)
        return
    words = [word for peer in found.peers for word in parse_address(peer.url).command(peer.ssh, peer.lsfs)]
    assert all(b"\0" not in os.fsencode(word) for word in (*words, *(hooks.after for hooks in found.hooks)))
    assert all(type(hooks.timeout_seconds) is int and hooks.timeout_seconds > 0 for hooks in found.hooks)
