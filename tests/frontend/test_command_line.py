"""The manners of the command line."""

import json
import os
import signal
import subprocess
import sys

import pytest
from prometheus_client.parser import text_string_to_metric_families
from typer.main import get_command
from typer.testing import CliRunner

import lsfs
from lsfs.cli.application import app
from tests.mount.files import MIB, noise
from tests.mount.site import LSFS

COMMANDS = [
    f"{name} {inner}".strip()
    for name, command in get_command(app).commands.items()
    for inner in ("", *getattr(command, "commands", ()))
]
HOSTILE = '\x1b[2J[bold]"x"\\\n:smile:\u202e\udcff'


@pytest.mark.parametrize("command", COMMANDS)
def test_help_gives_an_example_within_80_columns(command):
    text = CliRunner().invoke(app, [*command.split(), "--help"], prog_name="lsfs").output
    assert f"lsfs {command} " in text.partition("Example")[2]
    assert max(map(len, text.splitlines())) <= 80


def test_the_overview_cuts_no_summary_short(site):
    assert "..." not in site.lsfs("--help").stdout.partition("Commands:")[2]


def test_version_is_the_packages(site):
    assert site.lsfs("--version").stdout == f"lsfs {lsfs.__version__}\n"


def test_wrong_usage_exits_with_2_and_points_to_the_help(site):
    for arguments in (
        "frobnicate",
        "status",
        "status a b",
        "list a --nope",
        "device",
        "mount a b --memory 1M",
    ):
        assert "--help" in site.refusal(*arguments.split(), code=2)
    assert "Usage" in site.lsfs(code=2).stderr


def test_bash_completes_commands_and_options(site):
    def complete(*words):
        script = f"""eval "$(lsfs --show-completion)"
            COMP_WORDS=({" ".join(words)}) COMP_CWORD={len(words) - 1}
            _lsfs_completion lsfs && echo "${{COMPREPLY[*]}}" """
        return site.run("bash", "-c", script).stdout.split()

    assert complete("lsfs", "sn") == ["snapshot"]
    assert complete("lsfs", "mount", "--fore") == ["--foreground"]


def test_colour_is_for_terminals_and_no_color_turns_it_off(stocked):
    assert "\x1b" not in stocked.lsfs("status", "pool").stdout
    assert "32m" in stocked.on_terminal("status", "pool")
    assert "32m" not in stocked.on_terminal("status", "pool", env={"NO_COLOR": "1"})


def test_status_survives_a_terminal_that_is_not_utf_8(stocked):
    shown = stocked.lsfs("status", "pool", env={"PYTHONIOENCODING": "ascii"}).stdout
    assert shown.startswith("Health") and "\\u" not in shown


@pytest.mark.parametrize("command", ["status pool", "list pool --json", "send pool/lun@one", "--help"])
def test_a_closed_pipe_is_no_error_to_show(stocked, command):
    reader, writer = os.pipe()
    os.close(reader)
    result = stocked.lsfs(*command.split(), stdout=writer, code=None)
    os.close(writer)
    assert result.stderr == ""


@pytest.mark.parametrize("command", ["list pool", "send pool/lun@one"])
def test_a_full_or_missing_output_fails_in_one_line(stocked, command):
    with open("/dev/full", "wb") as full:
        assert stocked.refusal(*command.split(), stdout=full).count("\n") == 1
    assert stocked.shell(f"lsfs {command} >&-", code=1).stderr.count("\n") == 1


def test_ctrl_c_during_a_receive_leaves_the_pool_in_order(stocked):
    stocked.shell("lsfs send pool/lun@one > stream && lsfs init far --size 256M")
    receiver = stocked.start(*LSFS, "receive", "far", stdin=subprocess.PIPE)
    receiver.stdin.write((stocked / "stream").read_bytes()[:-100])
    receiver.stdin.flush()
    receiver.send_signal(signal.SIGINT)
    assert (receiver.wait(60), receiver.stderr.read().strip()) == (130, b"")
    assert stocked.json("list", "far") == []
    assert stocked.json("check", "far")["clean"]


def test_ctrl_c_while_the_program_loads_shows_nothing(site):
    (site / "typer.py").write_text("raise KeyboardInterrupt")
    assert site.lsfs("--version", code=130).stderr == ""


def test_progress_shows_on_a_terminal_and_not_in_a_pipe(stocked):
    stocked.shell("lsfs send pool/lun@one > stream && lsfs init a --size 256M && lsfs init b --size 256M")
    assert stocked.shell("lsfs receive a < stream").stderr == ""
    with open(stocked / "stream", "rb") as stream:
        assert "Receiving" in stocked.on_terminal("receive", "b", stdin=stream)


def test_hostile_names_stay_text_everywhere(site):
    with lsfs.create_pool(site / HOSTILE, "256M") as pool, pool.open(HOSTILE, "wb") as lun:
        lun.write(noise(MIB))
    escaped = '\\x1b[2J[bold]"x"\\\\x0a:smile:\\u202e\\xff'
    wide = {"COLUMNS": "500"}
    for shown in (
        site.lsfs("status", HOSTILE, env=wide).stdout,
        site.lsfs("list", HOSTILE).stdout,
        site.on_terminal("snapshot", f"{HOSTILE}/{HOSTILE}"),
        site.refusal("clone", f"{HOSTILE}/{HOSTILE}", f"{HOSTILE}/{HOSTILE}"),
        site.refusal("init", "other", "--size", HOSTILE, code=2),
    ):
        assert escaped in shown and "\x1b" not in shown
    assert json.loads(site.lsfs("list", HOSTILE, "--json").stdout)[0]["path"] == HOSTILE
    families = text_string_to_metric_families(site.lsfs("metrics", HOSTILE).stdout)
    labels = {sample.labels["pool"] for family in families for sample in family.samples}
    assert labels == {f"{site.path}/{escaped}"}


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_a_script_can_use_the_paths_that_are_printed(site, encoding):
    with lsfs.create_pool(site / "pool", "256M") as pool:
        pool.open(f"é{HOSTILE}", "wb").close()
    script = """lsfs init far --size 256M
        snapshot=$(lsfs snapshot "pool/$NAME" --name one)
        lsfs send "$snapshot" | lsfs receive far"""
    shown = site.shell(script, env={"NAME": f"é{HOSTILE}", "PYTHONIOENCODING": encoding}).stdout
    assert shown.endswith(f"\nfar/é{HOSTILE}@one\n")


@pytest.mark.parametrize("module", ["engine.py", "engine/__init__.py"])
@pytest.mark.parametrize("first", ["import engine", "pass"])
def test_a_programs_own_engine_is_named_by_the_api_and_ignored_by_commands(stocked, module, first):
    (stocked / module).parent.mkdir(exist_ok=True)
    (stocked / module).touch()
    program = f"{first}\nimport lsfs\ntry: lsfs.open_pool('pool')\nexcept ImportError as error: print(error)"
    assert f"{stocked / module} hides it" in stocked.run(sys.executable, "-c", program).stdout
    assert len(stocked.json("list", "pool")) == 2
