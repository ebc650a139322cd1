"""Exports over TCP and TLS. Servers and clients run in a network of their own, which has only loopback."""

import secrets
import shutil
from pathlib import Path

import pytest

from tests.mount.exporting import Export, private_network
from tests.mount.site import LSFS

CONTENT = bytes(range(256)) * 64


@pytest.fixture
def site(shared_mount):
    (shared_mount / "lun").write_bytes(CONTENT)
    return shared_mount.site


@pytest.fixture
def network(site):
    return private_network(site)


def can_read(site, network, uri):
    (site / "copy").unlink(missing_ok=True)
    # libnbd's tools allow a URI to name the files that TLS needs.
    result = site.run(*network, "nbdcopy", uri, "copy", code=None)
    return result.returncode == 0 and (site / "copy").read_bytes() == CONTENT


def refusal(site, network, *options, code=1):
    return site.run(*network, *LSFS, "export", "mnt", *options, code=code).stderr


def make_certificates(site, directory):
    """Makes an authority, and with it a certificate for each side."""
    (site / directory).mkdir()
    templates = {
        "ca": f"cn = {directory}\nca\ncert_signing_key",
        "server": "cn = localhost\ndns_name = localhost\nip_address = 127.0.0.1\ntls_www_server\nsigning_key",
        "client": "cn = client\ntls_www_client\nsigning_key",
    }
    authority = [
        f"--load-ca-certificate={directory}/ca-cert.pem",
        f"--load-ca-privkey={directory}/ca-key.pem",
    ]
    for side, template in templates.items():
        key, certificate = f"{directory}/{side}-key.pem", f"{directory}/{side}-cert.pem"
        (site / "template").write_text(template + "\n")
        site.run("certtool", "--generate-privkey", "--key-type=ecdsa", f"--outfile={key}")
        how = ["--generate-self-signed"] if side == "ca" else ["--generate-certificate", *authority]
        site.run("certtool", *how, f"--load-privkey={key}", "--template=template", f"--outfile={certificate}")


@pytest.mark.parametrize(
    ("address", "reached_at"),
    [("127.0.0.1", "127.0.0.1:10809"), ("[::1]:2000", "[::1]:2000"), ("localhost:2000", "localhost:2000")],
)
def test_loopback_needs_no_tls(site, network, address, reached_at):
    with Export(site, "mnt", "--listen", address, prefix=network) as export:
        assert reached_at in export.announcement
        assert can_read(site, network, f"nbd://{reached_at}/lun")
        assert not can_read(site, network, f"nbd://127.0.0.2:{reached_at.rpartition(':')[2]}/lun")


def test_other_addresses_need_tls_or_consent(site, network):
    for address in ("0.0.0.0", "::"):
        assert "--insecure" in refusal(site, network, "--listen", address, code=2)
    assert "not an address of this host" in refusal(site, network, "--listen=192.0.2.1", "--insecure")
    assert "cannot find the address of nowhere.invalid" in refusal(site, network, "--listen=nowhere.invalid")
    with Export(site, "mnt", "--listen", "0.0.0.0", "--insecure", prefix=network):
        assert can_read(site, network, "nbd://127.0.0.2/lun")
        assert "already in use" in refusal(site, network, "--listen=127.0.0.1")


def test_a_pre_shared_key_is_required_and_never_shown(site, network):
    key = secrets.token_hex(32)
    (site / "-a=b,keys").write_text(f"bob:{secrets.token_hex(32)}\n\nalice:{key}")
    (site / "right").write_text(f"alice:{key}\n")
    (site / "wrong").write_text(f"alice:{secrets.token_hex(32)}\n")
    with Export(site, "mnt", "--listen", "0.0.0.0", "--tls-psk=-a=b,keys", prefix=network) as export:
        assert can_read(site, network, "nbds://alice@127.0.0.1/lun?tls-psk-file=right")
        assert not can_read(site, network, "nbds://alice@127.0.0.1/lun?tls-psk-file=wrong")
        assert not can_read(site, network, "nbd://127.0.0.1/lun")
        assert "lun" not in site.run(*network, "nbdinfo", "--list", "nbd://127.0.0.1", code=1).stdout
        command_line = Path(f"/proc/{export.nbdkit_pid()}/cmdline").read_text()
    assert key not in command_line + export.announcement + export.log()


def test_a_certificate_of_the_same_authority_is_required(site, network):
    make_certificates(site, "ours")
    make_certificates(site, "theirs")
    (site / "anonymous").mkdir()
    for directory in ("theirs", "anonymous"):
        shutil.copy(site / "ours/ca-cert.pem", site / directory)
    with Export(site, "mnt", "--listen", "127.0.0.1", "--tls-certificates", "ours", prefix=network):
        assert can_read(site, network, "nbds://127.0.0.1/lun?tls-certificates=ours")
        assert not can_read(site, network, "nbds://127.0.0.1/lun?tls-certificates=theirs")
        assert not can_read(site, network, "nbds://127.0.0.1/lun?tls-certificates=anonymous")
        assert not can_read(site, network, "nbd://127.0.0.1/lun")
        credentials = "tls-creds-x509,id=tls,endpoint=client,dir=ours"
        image = "driver=nbd,host=127.0.0.1,port=10809,export=lun,tls-creds=tls"
        site.run(
            *network, "qemu-io", "--object", credentials, "--image-opts", image, "-c", "write -f -P 3 0 4k"
        )
    assert (site / "mnt/lun").read_bytes() == b"\x03" * 4096 + CONTENT[4096:]
    (site / "ours/server-key.pem").write_text("not a key")
    assert "nbdkit exited with 1" in refusal(site, network, "--socket=s", "--tls-certificates=ours")
    assert "server-cert.pem" in refusal(site, network, "--socket=s", "--tls-certificates=anonymous")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\n", "holds no keys"),
        (b"alice:5ec2e7\r\n", "Windows line ends"),
        (b"\xef\xbb\xbfalice:5ec2e7\n", "byte-order mark"),
        (b"bob:00\nalice:5ec2e7x\n", "line 2 of keys"),
    ],
)
def test_a_malformed_key_file_is_refused_without_being_quoted(site, content, message):
    (site / "keys").write_bytes(content)
    complaint = site.refusal("export", "mnt", "--socket=s", "--tls-psk=keys")
    assert message in complaint and "5ec2e7" not in complaint
