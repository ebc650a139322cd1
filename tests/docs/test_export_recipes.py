"""Runs the recipes of docs/export.md."""

from pathlib import Path
from xml.etree import ElementTree

from tests.docs.pages import ROOT, examples
from tests.mount.exporting import Export, private_network

PAGE = "docs/export.md"


def test_the_shell_examples_succeed(host):
    script = "".join(examples(PAGE, "sh"))
    assert "lsfs export" in script and "iscsi://" in script
    # A file takes the output, since a pipe would wait for the servers that the examples start.
    with open(host / "transcript", "w") as transcript:
        command = [*private_network(host), "bash", "-euxo", "pipefail", "-c", script]
        result = host.run(*command, stdout=transcript, stderr=transcript, code=None)
    assert result.returncode == 0, (host / "transcript").read_text()[-4000:]


def source_as_libvirt_reads_it(site, disk):
    (site / "domain.xml").write_text(
        "<domain type='test'><name>guest</name><memory>65536</memory><os><type>hvm</type></os>"
        f"<devices>{disk}</devices></domain>"
    )
    site.run("virt-xml-validate", "domain.xml", "domain")
    # This driver lives inside virsh, and needs no daemon.
    parsed = site.run("virsh", "--quiet", "--connect=test:///default", "define domain.xml; dumpxml guest")
    return ElementTree.fromstring(parsed.stdout).find("devices/disk/source")


def test_libvirt_accepts_the_disks_and_qemu_reaches_the_local_one(mount):
    site = mount.site
    local, remote = (source_as_libvirt_reads_it(site, disk) for disk in examples(PAGE, "xml"))
    assert (remote.get("protocol"), remote.get("tls"), remote.find("host").get("port")) == (
        "nbd",
        "yes",
        "10809",
    )
    path = local.find("host").get("socket")
    assert (
        f"--socket={path.replace('vms', '%i')}\n" in (ROOT / "lsfs/daemon/lsfs-export@.service").read_text()
    )
    (mount / "vm.img").write_bytes(b"\x04" * 4096)
    with Export(site, mount.point, socket=Path(path).name) as export:
        server = f"server.type={local.find('host').get('transport')},server.path={export.socket}"
        image = f"driver={local.get('protocol')},export={local.get('name')},{server}"
        site.run("qemu-io", "--image-opts", image, "-c", "read -P 4 0 4k")
