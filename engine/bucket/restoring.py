"""Turns what a head names back into logs on a local device."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from engine.arrays import Bytes
from engine.bucket import envelope
from engine.bucket.batch import decode_batch
from engine.bucket.head import MOST_BATCHES, Head, Listed, decode_head
from engine.bucket.requests import Requests
from engine.concurrency import side_by_side
from engine.context import Context
from engine.errors import Corruption, Unavailable
from engine.keys.cipher import Cipher, Purpose
from engine.runtime import Runtime
from engine.storage.device import Device
from engine.storage.label import Label, MemberRecord, Role
from engine.storage.logs import Logs
from engine.storage.members import Member, Members
from engine.storage.reads import Reads

_LENGTH_BYTES = 4


class Published(NamedTuple):
    """A head, with the objects of its batches."""

    head: Head
    batches: list[bytes]

    def encode(self, cipher: Cipher) -> bytes:
        head = self.head.encode(cipher)
        return b"".join((len(head).to_bytes(_LENGTH_BYTES, "little"), head, *self.batches))


def decode_published(data: bytes, url: str, cipher: Cipher) -> Published:
    offset = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")
    published = Published(decode_head(data[_LENGTH_BYTES:offset], url, cipher), [])
    for listed in published.head.batches:
        published.batches.append(data[offset : offset + listed.object_bytes])
        offset += listed.object_bytes
    return published


async def download(requests: Requests, runtime: Runtime, head: Head) -> Published:
    """Fetches the batches that a head names.

    One that is missing may have been deleted after a newer head, so that counts as no answer.
    """
    batches = {}

    async def fetch(listed: Listed) -> None:
        fetched = await runtime.offload(partial(requests.get_anyway, listed.name.key, 0, listed.object_bytes))
        if fetched is None:
            raise Unavailable(f"{requests.url} lacks {listed.name.key}, which the pool's head names")
        batches[listed] = bytes(fetched.data)

    await side_by_side(fetch, head.batches, MOST_BATCHES)
    return Published(head, [batches[listed] for listed in head.batches])


def sole_member(context: Context, label: Label, device: Device, is_kept: bool) -> Members:
    """Blocking call. Makes a blank device the member of a pool in a bucket. It has no label yet."""
    record = MemberRecord(context.runtime.random_bytes(16), 0, Role.ACTIVE, device.path)
    members = Members(context, replace(label, members=[record]), [])
    members.by_position[0] = members.enrol(device, record) if is_kept else Member(record, device)
    return members


def restore_logs(context: Context, published: Published, device: Device, is_kept: bool) -> None:
    """Blocking call. Lays a head's records into a blank device, which with `is_kept` is readied for writing too."""
    head, encoded = published.head, list[Bytes]()
    for listed, stored in zip(head.batches, published.batches, strict=True):
        if (content := envelope.unseal(context.cipher, Purpose.BATCH, listed.name, stored)) is None:
            raise Corruption(f"{listed.name.key}, which the pool's head names, is damaged")
        encoded.append(content)
    members = sole_member(context, replace(head.label, tokens=[head.token]), device, is_kept)
    logs = Logs(context, members, Reads(context, members))
    for batch in [*encoded, head.inline] if head.inline else encoded:
        decode_batch(batch, head.label.geometry).restore(logs)
    members.write_labels()
