"""Registers the commands, and turns each result, error or interrupt into a message and an exit code."""

import os
import signal
import sys
from collections.abc import Callable

import typer

from lsfs.cli import devices, exports, keys, luns, mount_points, peers, pools, protection, verifying, watching
from lsfs.cli.output import print_error
from lsfs.version import VERSION

# The class is found through a subclass, since the module that it lives in differs between releases of Typer.
_UsageError = next(base for base in typer.BadParameter.__mro__ if base.__name__ == "UsageError")

app = typer.Typer(
    name="lsfs",
    help="A deduplicating, compressing file system for disk images.\n\nTo begin: lsfs mount --create pool mnt",
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "init": pools.init,
    "attach": pools.attach,
    "mount": mount_points.mount,
    "umount": mount_points.umount,
    "restart": mount_points.restart,
    "status": watching.status,
    "list": luns.list_files,
    "sync": pools.sync,
    "gc": pools.gc,
    "optimize": pools.optimize,
    "check": verifying.check,
    "scrub": verifying.scrub,
    "upgrade": pools.upgrade,
    "snapshot": luns.snapshot,
    "clone": luns.clone,
    "rollback": luns.rollback,
    "diff": luns.diff,
    "send": luns.send,
    "receive": luns.receive,
    "protect": protection.protect,
    "unprotect": protection.unprotect,
    "replicate": protection.replicate,
    "promote": protection.promote,
    "export": exports.export,
    "top": watching.top,
    "metrics": watching.metrics,
}
_GROUPS = {"device": devices.app, "key": keys.app, "peer": peers.app}
for _name, _command in _COMMANDS.items():
    app.command(_name)(_command)
for _name, _group in _GROUPS.items():
    app.add_typer(_group, name=_name)


@app.callback(invoke_without_command=True)
def _top_level(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", help="Show the version and exit."),
) -> None:
    if version:
        print(f"lsfs {VERSION}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help(), file=sys.stderr)
        raise typer.Exit(2)


def _dispatch(arguments: list[str]) -> int:
    # mount.fuse3 runs `lsfs POOL MOUNTPOINT -o OPTIONS` for a line of /etc/fstab.
    if arguments[2:3] == ["-o"] and arguments[0] not in (*_COMMANDS, *_GROUPS) and arguments[0][:1] != "-":
        # For a remount it lists every flag that is to be set, and leaves out those that are to be cleared.
        arguments = ["mount", "-o", "exec,async,atime", *arguments]
    try:
        code = app(arguments, prog_name="lsfs", standalone_mode=False)
        sys.stdout.flush()
    except BrokenPipeError:
        _discard_output()
        return 1
    except OSError as error:
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
        print_error(
            f"{os.fsdecode(error.filename)}: {error.strerror}"
            if error.filename
            else error.strerror or str(error)
        )
        return 1
    except (KeyboardInterrupt, typer.Abort):
        return 128 + signal.SIGINT
    except Exception as error:
        if not isinstance(error, _UsageError):
            raise
        context = getattr(error, "ctx", None)
        print_error(error.format_message())  # type: ignore[attr-defined]
        print(f"Try '{context.command_path if context else 'lsfs'} --help'.", file=sys.stderr)
        return 2
    return code if isinstance(code, int) else 0


def _open_closed_standard_streams() -> None:
    """Opens /dev/null for each closed standard stream.

    Otherwise a member could be opened with that descriptor number, and printed text would be written into it.
    """
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            # Output that has nowhere to go must still fail, or `lsfs send` would seem to have succeeded.
            access = os.O_WRONLY if name == "stderr" else os.O_RDONLY
            setattr(sys, name, os.fdopen(os.open(os.devnull, access), mode))


def _discard_output() -> None:
    """Points standard output at /dev/null after a failed write, so that Python's flush at exit cannot fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def run(arguments: list[str]) -> int:
    """Runs the command that the arguments name, and returns the exit code."""
    _open_closed_standard_streams()
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    return _dispatch(arguments)
