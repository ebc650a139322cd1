"""The manual names all that the code offers, and its links lead somewhere."""

import json
import re
import subprocess
import sys
import typing
from collections import defaultdict

import pytest
import typer

import lsfs
from lsfs.cli.application import app
from lsfs.cli.metrics import exposition
from lsfs.control import replies
from tests.docs.pages import PAGES, ROOT, prose, text_of


def _anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)$", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def _links(page):
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)) if "://" not in link]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_lead_to_files_and_headings(page):
    broken = []
    for link in _links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in _anchors(target)):
            broken.append(link)
    assert not broken


def test_every_page_is_linked_from_the_readme_or_from_the_page_that_it_is_part_of():
    for page in PAGES[1:]:
        index = PAGES[0] if page.parent.name == "docs" else page.parent.with_suffix(".md")
        assert str(page.relative_to(index.parent)) in _links(index)


def test_source_files_that_the_manual_names_exist():
    named = re.findall(r"`((?:engine|lsfs|tests|tools)/[\w/.@-]*)`", "".join(map(text_of, PAGES)))
    assert named
    assert not [path for path in named if not (ROOT / path).exists()]


def _commands(group, prefix):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from _commands(command, f"{prefix} {name}")
        else:
            yield f"{prefix} {name}", command


def test_every_command_is_described_with_its_options():
    sections = re.split(r"(?m)^##+ ", text_of("docs/commands.md"))
    missing = []
    for name, command in _commands(typer.main.get_command(app), "lsfs"):
        heading = {"device": "Members", "key": "Keys", "peer": "Peers"}.get(name.split()[1], f"`{name} ")
        own = "".join(section for section in sections if section.startswith(heading))
        options = [option for parameter in command.params for option in parameter.opts if option[0] == "-"]
        # Nearly every command has this one, so it is described once, with the arguments.
        missing += [(name, word) for word in (name, *options) if word not in own and word != "--key-file"]
    assert not missing


def test_every_option_that_the_reference_names_exists():
    root = typer.main.get_command(app)
    commands = [root, *(command for _, command in _commands(root, "lsfs"))]
    options = {option for command in commands for parameter in command.params for option in parameter.opts}
    named = set(re.findall(r"(?<![\w#-])--[a-z][a-z-]*", prose("docs/commands.md")))
    assert named - {"--help"} == {option for option in options if option.startswith("--")}


def _named_in_reference():
    return set(re.findall(r"`(\w+)[`{]", text_of("docs/commands.md")))


def test_every_variable_of_the_environment_is_described():
    sources = [path.read_text() for package in ("engine", "lsfs") for path in (ROOT / package).rglob("*.py")]
    variables = set(re.findall(r'"((?:AWS|LSFS)_[A-Z0-9_]+)"', "".join(sources)))
    assert "LSFS_KEY_FILE" in variables
    assert not variables - _named_in_reference()


def _declared_keys(annotation):
    fields = typing.get_type_hints(annotation) if typing.is_typeddict(annotation) else {}
    return set(fields).union(*map(_declared_keys, (*fields.values(), *typing.get_args(annotation))))


def test_every_key_that_a_reply_declares_is_described():
    """This covers the keys that need a bucket, a peer or damage to appear. No command prints the greeting."""
    printed = [
        each for name, each in vars(replies).items() if name != "Greeting" and typing.is_typeddict(each)
    ]
    keys = set().union(*map(_declared_keys, printed))
    assert {"retained_objects", "lag_seconds", "spilled_segments", "kept"} <= keys
    assert not keys - _named_in_reference()


def test_every_metric_is_described(tmp_path):
    with lsfs.create_pool(tmp_path, "256M") as pool:
        status = pool.status()
    status["bucket"] = defaultdict(int, requests={"get": 1})
    families = re.findall(r"(?m)^# TYPE (\w+)", exposition(status).decode())
    assert {"lsfs_takeovers", "lsfs_bucket_epoch", "lsfs_protected_lag_seconds"} <= set(families)
    (gauges,) = re.findall(r"(?m)^\| `lsfs_KEY` \| That key of `status`(.*)$", text_of("docs/commands.md"))
    described = {name for name in _named_in_reference() if name.startswith("lsfs_") and "KEY" not in name}
    described |= {f"lsfs_{key}" for key in re.findall(r"`(\w+)`", gauges)}
    assert set(families) == described | {f"lsfs_{key}_total" for key in status["counters"]}


def _keys(value):
    if isinstance(value, dict):
        return set(value).union(*map(_keys, value.values()))
    return set().union(*map(_keys, value)) if isinstance(value, list) else set()


def test_every_json_key_is_described(tmp_path):
    with lsfs.create_pool(tmp_path, "256M") as pool:
        with pool.open("a", "wb") as lun:
            lun.write(b"content")
        pool.open("b", "wb").close()
    keys = set()
    for arguments in (
        ("status", tmp_path),
        ("list", tmp_path, "--exclusive"),
        ("check", tmp_path),
        ("scrub", tmp_path),
        ("diff", tmp_path / "a", tmp_path / "b"),
    ):
        command = [sys.executable, "-m", "lsfs", *arguments, "--json"]
        keys |= _keys(json.loads(subprocess.check_output(command, cwd=ROOT, timeout=60)))
    assert {"health", "client_bytes_written", "exclusive_bytes", "changed_bytes"} <= keys
    assert not keys - _named_in_reference()


def test_every_public_name_is_described():
    classes = (lsfs.Pool, lsfs.Lun, lsfs.AsyncPool, lsfs.AsyncLun)
    names = {*lsfs.__all__, *(name for each in classes for name in vars(each) if name[0] != "_")}
    assert not names - set(re.findall(r"`(\w+)[`(]", text_of("docs/python.md")))
