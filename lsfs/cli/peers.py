"""Commands on a pool's peers, which are the other pools that it can replicate to."""

import errno
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from lsfs import mounts
from lsfs.cli.arguments import Json, KeyFile, TargetPath, usage, working_directory
from lsfs.cli.output import print_error, print_json, say
from lsfs.cli.protection import describe_protection
from lsfs.cli.sessions import reading
from lsfs.control.session import session
from lsfs.control.target import find_file, find_pool
from lsfs.errors import Error
from lsfs.peers.address import parse_address, require_peer_name, split_command, typed_url
from lsfs.text import format_size, plural

if TYPE_CHECKING:
    from lsfs.control.replies import PeerStatus

app = typer.Typer(
    help="Add, list or remove the pools that this one can replicate to.\n\n"
    "\b\nExample:\n  lsfs peer add /srv/vms spare ssh://backup/srv/vms",
    rich_markup_mode=None,
)

Name = Annotated[str, typer.Argument(metavar="NAME", help="What this pool calls the peer.")]


def _describe_space(peer: "PeerStatus") -> str:
    if peer["free_bytes"] is None or peer["capacity_bytes"] is None:
        return peer["health"]
    return (
        f"{peer['health']}, {format_size(peer['free_bytes'])} free of {format_size(peer['capacity_bytes'])}"
    )


@app.command()
def add(
    target: TargetPath,
    name: Name,
    url: Annotated[
        str,
        typer.Argument(
            metavar="URL", help="ssh://[USER@]HOST[:PORT]/DIRECTORY, or a directory on this host."
        ),
    ],
    ssh: Annotated[
        str,
        typer.Option(
            "--ssh", metavar="COMMAND", help="Runs ssh. It is split into words, and nothing is expanded."
        ),
    ] = "ssh",
    lsfs: Annotated[
        str, typer.Option("--lsfs", metavar="PATH", help="The lsfs program on the other host.")
    ] = "lsfs",
    as_json: Json = False,
    key_file: KeyFile = None,
) -> None:
    """Make a directory in another pool a peer of this one.

    The daemon's user must be able to log in there without being asked anything.

    \b
    Examples:
      lsfs peer add /srv/vms spare ssh://backup/srv/vms
      lsfs peer add mnt far ssh://root@far:2222/vms --ssh 'ssh -i /etc/lsfs/key'
    """
    with usage():
        require_peer_name(name)
        address, words = parse_address(url := typed_url(url)), split_command(ssh)
        if not lsfs:
            raise Error(errno.EINVAL, "--lsfs is empty")
    pool = find_pool(target).pool
    if address.host is None and mounts.real_path(find_file(address.directory).pool) == pool:
        raise Error(errno.EINVAL, f"{url} is in this pool, and a peer must be another")
    with session(pool, writes=True, key=key_file) as client:
        peer = client.call(
            "add_peer", name=name, url=url, ssh=words, lsfs=lsfs, directory=working_directory()
        )
    if as_json:
        return print_json(peer)
    say(f"Added {name}, pool {peer['pool_id']}: {_describe_space(peer)}.")
    for lun in peer["protected"]:
        say(f"{lun['path']} is replicated to it.")
    if peer["error"]:
        print_error(f"it can take no replicas yet: {peer['error']}")


@app.command()
def remove(target: TargetPath, name: Name, key_file: KeyFile = None) -> None:
    """Forget a peer, and end the transfers to it.

    Its replicas stay. LUNs that were protected to it are still snapshotted.

    \b
    Example:
      lsfs peer remove /srv/vms spare
    """
    with reading(target, key_file) as client:
        paths = client.call("remove_peer", name=name)
    for path in paths:
        print_error(f"{path} is not replicated until you protect it again, or add a peer called {name}")


@app.command("list")
def list_peers(target: TargetPath, as_json: Json = False, key_file: KeyFile = None) -> None:
    """Show every peer's health, space and protected LUNs.

    \b
    Example:
      lsfs peer list /srv/vms
    """
    with reading(target, key_file) as client:
        peers = client.call("list_peers")
    if as_json:
        return print_json(peers)
    if not peers:
        return say("The pool has no peers. 'lsfs peer add' adds one.")
    for peer in peers:
        say(f"{peer['name']}  {peer['url']}  {_describe_space(peer)}")
        if peer["error"]:
            say(f"  {peer['error']}")
        for lun in peer["protected"]:
            say(f"  {lun['path']}  {describe_protection(lun)}")
            if lun["error"] and not (peer["error"] and peer["error"] in lun["error"]):
                say(f"    {lun['error']}")
    usable = [peer for peer in peers if not peer["error"]]
    free = format_size(sum(peer["free_bytes"] or 0 for peer in usable))
    luns = sum(len(peer["protected"]) for peer in peers)
    say(f"In all: {len(usable)} of {len(peers)} usable, {free} free, {plural(luns, 'LUN')} protected")


@app.command()
def serve(
    directory: Annotated[
        str | None,
        typer.Argument(
            metavar="[DIRECTORY]", help="Refuse all directories outside this one.", show_default=False
        ),
    ] = None,
    key_file: KeyFile = None,
) -> None:
    """Take replicas on standard input. Another pool runs this through ssh.

    \b
    Example, as a line of authorized_keys:
      restrict,command="lsfs peer serve /srv/vms" ssh-ed25519 AAAA...
    """
    from lsfs.control.peer_relay import relay

    if sys.stdin.isatty():
        raise typer.BadParameter("another pool runs this command through ssh; see 'lsfs peer add --help'")
    relay(directory, key_file)
