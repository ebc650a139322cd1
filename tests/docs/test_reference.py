"""The manual names all that the code offers, and its links lead somewhere."""

import json
import re
import subprocess
import sys

import pytest
import typer

import lsfs
from lsfs.cli.application import app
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


def test_the_readme_links_to_every_page():
    assert {str(page.relative_to(ROOT)) for page in PAGES[1:]} <= set(_links(PAGES[0]))


def test_source_files_that_the_design_names_exist():
    named = re.findall(r"`((?:engine|lsfs|tests|tools)/[\w/.]*)`", text_of("docs/design.md"))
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
    assert not keys - set(re.findall(r"`(\w+)`", text_of("docs/commands.md")))


def test_every_public_name_is_described():
    classes = (lsfs.Pool, lsfs.Lun, lsfs.AsyncPool, lsfs.AsyncLun)
    names = {*lsfs.__all__, *(name for each in classes for name in vars(each) if name[0] != "_")}
    assert not names - set(re.findall(r"`(\w+)[`(]", text_of("docs/python.md")))
