"""The command that serves LUNs over NBD."""

import sys
from typing import Annotated

import typer

from lsfs.cli.arguments import usage
from lsfs.cli.output import say
from lsfs.export import tls
from lsfs.export.address import parse_address, resolve
from lsfs.export.listeners import tcp_listeners, unix_listener
from lsfs.export.serve import serve


def export(
    directory: Annotated[str, typer.Argument(metavar="DIRECTORY", help="A directory in a mount.")],
    socket_path: Annotated[
        str | None, typer.Option("--socket", metavar="PATH", help="Listen on a Unix socket.")
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="ADDRESS[:PORT]", help="Listen on TCP, by default on port 10809.")
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="Let no client write.")] = False,
    tls_psk: Annotated[
        str | None, typer.Option(metavar="FILE", help="Require TLS, with a key from these USER:KEY lines.")
    ] = None,
    tls_certificates: Annotated[
        str | None, typer.Option(metavar="DIR", help="Require TLS, with certificates on both sides.")
    ] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Listen beyond loopback without TLS.")] = False,
) -> None:
    """Serve LUNs and snapshots over NBD.

    Each one in DIRECTORY is served by its name, until the command is stopped.

    \b
    Examples:
      lsfs export mnt --socket nbd.sock &
      qemu-img info 'nbd+unix:///vm.img?socket=nbd.sock'
      lsfs export mnt --listen 0.0.0.0 --tls-psk keys.psk
    """
    if (socket_path is None) == (listen is None):
        raise typer.BadParameter("give either --socket PATH or --listen ADDRESS[:PORT]")
    if (tls_psk is not None) + (tls_certificates is not None) + insecure > 1:
        raise typer.BadParameter("give at most one of --tls-psk, --tls-certificates and --insecure")
    options = []
    if tls_psk is not None:
        options = tls.psk_options(tls_psk)
    elif tls_certificates is not None:
        options = tls.certificate_options(tls_certificates)
    uses_tls = bool(options)
    if socket_path is not None:
        place, listening = socket_path, unix_listener(socket_path)
    else:
        with usage():
            address = parse_address(listen or "")
        endpoints = resolve(address)
        if not (uses_tls or insecure or all(endpoint.is_loopback for endpoint in endpoints)):
            raise typer.BadParameter(
                f"other hosts could reach every LUN on {address}; give --tls-psk, --tls-certificates or --insecure"
            )
        place, listening = str(address), tcp_listeners(address, endpoints)

    def announce() -> None:
        say(f"Exporting {directory} on {place}{', read-only' * read_only}{', with TLS' * uses_tls}.")
        sys.stdout.flush()

    serve(directory, listening, [*(options or ["--tls=off"]), *["--readonly"] * read_only], announce)
