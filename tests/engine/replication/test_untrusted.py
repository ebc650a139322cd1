"""Each side of a transfer against another that breaks the rules, and the parsers against any bytes."""

import contextlib
import dataclasses
import stat

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.encoding.blocks import compress
from engine.errors import Corruption, Refused
from engine.replication import messages as m
from engine.replication.connection import Connection, Disconnected
from engine.replication.keeping import Keep
from engine.replication.offers import HASHED, fingerprints_of, read_offer
from engine.replication.records import Branch, DraftNote, LunNote, Policy, Rank, SnapshotNote, decode_record
from engine.volumes.inode import NO_IDENTITY
from tests.engine import rig
from tests.engine.fuzzing import EDITS, POSITIONS, WORDS, edited, run_capped
from tests.engine.replicating import (
    Link,
    deliver,
    mounted,
    names,
    new_machine,
    protect,
    replicate,
    simulated,
    snapshot,
    versions,
)
from tests.engine.rig import BLOCK
from tests.simulation.machine import check

BRANCH = Branch(b"l" * 16, 0, b"b" * 8)
DATA = rig.noise(2, seed=9)
PRINTS = fingerprints_of(np.frombuffer(DATA, np.uint8).reshape(-1, BLOCK), None).tobytes()
BEGIN = m.Begin(*BRANCH, 1, 5, b"o" * 16, b"x@20260101T000000Z", b"i" * 16, NO_IDENTITY, 8 * BLOCK, 0, 0o444)


def offer(*runs, fingerprints=PRINTS):
    return m.Offer(np.array(runs, np.int64).tobytes(), fingerprints)


OFFER = offer((0, 2, HASHED), (2, 1, 0), (3, 1, 0x61626364))
SESSION = [
    m.Ping(),
    m.Inquire(*BRANCH),
    BEGIN,
    OFFER,
    m.Data(0, 0, DATA),
    m.End(),
    m.Prune(*BRANCH, 1, 0, 0, 0, NO_IDENTITY),
]
REPLIES = [
    m.Done(),
    m.Holdings(b""),
    m.Done(),
    m.Holdings(b""),
    m.Ready(0, b"t" * 16),
    m.Want(b"\3"),
    m.Stored(),
    m.Done(),
    m.Done(),
]
fuzz = settings(derandomize=True, deadline=None, database=None)


async def play(link, session):
    """Sends messages one by one, and returns the receiver's complaint, if it has one."""
    async with link.dial() as (connection, _):
        try:
            for message in session:
                with contextlib.suppress(Disconnected):
                    await connection.send(message)
                await connection.receive()
        except Refused as error:
            return str(error)
    return None


def begin(**changes):
    return dataclasses.replace(BEGIN, **changes)


BAD_NAMES = [
    b"../x@20260101T000000Z",
    b"d/x@20260101T000000Z",
    b"..",
    b".profile",
    b"x\0@20260101T000000Z",
    b"",
]


@pytest.mark.parametrize(
    ("session", "complaint"),
    [
        *(([begin(name=name)], "Begin is malformed") for name in BAD_NAMES),
        ([begin(name=b"x" * 300 + BEGIN.name)], "malformed"),
        ([begin(size=(1 << 50) + 1)], "malformed"),
        ([begin(permissions=0o4755)], "malformed"),
        ([begin(base=b"i" * 16)], "has just been deleted"),
        ([BEGIN, offer((7, 2, HASHED))], "outside the snapshot"),
        ([BEGIN, offer((0, 2, 0), (1, 2, HASHED))], "out of order"),
        ([begin(size=1 << 50), offer((0, 1 << 37, 5), fingerprints=b"")], "too many blocks"),
        ([BEGIN, offer((0, 3, HASHED))], "wrong number of fingerprints"),
        ([BEGIN, OFFER, m.Data(0, 0, DATA[::-1])], "does not have the fingerprint"),
        ([BEGIN, OFFER, m.Data(0, 1, compress(bytes(1 << 26)))], "wrong length"),
        ([BEGIN, OFFER, m.Data(1, 0, DATA)], "not asked for"),
        ([BEGIN, OFFER, m.End()], "data missing"),
        ([begin(size=1 << 30), *(offer((n, 1, 0), fingerprints=b"") for n in range(33))], "too much at once"),
        ([m.Data(0, 0, bytes(2 << 20))], "announced a message of"),
        ([m.Join(b"t" * 16)], "has ended"),
        ([m.Prune(*BRANCH, 0, 0, 0, 0, NO_IDENTITY)], "malformed"),
    ],
)
@simulated
async def test_a_sender_that_breaks_a_rule_is_told_which_and_leaves_nothing(
    session, complaint, autojump_clock
):
    async with (await new_machine(1, slots=80)).mount(delays=False) as peer:
        link = Link(peer)
        link.pieces_in_flight = 64
        assert complaint in await play(link, session)
        await peer.replication.drafts.discard_idle()
        await peer.upkeep.settle()
        assert not names(peer) and peer.blocks.block_count == 0
        # Whatever it claimed, the fingerprints lead to the right blocks afterwards.
        assert await play(link, SESSION) is None
        assert await versions(peer, b"x") == [(DATA + bytes(BLOCK) + b"dcba" * 1024).ljust(8 * BLOCK, b"\0")]


@simulated
async def test_a_sender_can_neither_see_nor_use_nor_prune_replicas_in_another_directory():
    async with (await new_machine(1)).mount() as source, (await new_machine(2)).mount() as peer:
        await rig.put(peer, b"jail", mode=stat.S_IFDIR | 0o755)
        await protect(source, await rig.put(source, b"a", b"secret"))
        for _ in range(2):
            await replicate(source, Link(peer))
        inode, note = source.replication.lineages.snapshots()[-1]
        jail = Link(peer, b"jail")
        async with jail.dial() as (connection, _):
            assert await connection.ask(m.Inquire(*note.branch), m.Holdings) == m.Holdings(b"")
        assert await play(jail, [m.Prune(*note.branch, 1, 0, 0, 0, NO_IDENTITY)]) is None
        assert "deleted" in await play(jail, [begin(lineage=note.branch.lineage, base=inode.identity)])
        assert await versions(peer, b"a") == [b"secret"] * 2


@simulated
async def test_a_peer_cannot_use_up_the_numbers_of_snapshots():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", DATA))
        await snapshot(source)
        replies = [m.Done(), m.Holdings.of({b"i" * 16: Rank(0, (1 << 61) - 1)})]
        assert "newer replicas" in (await deliver(source, Link(source, serve=answering(replies))))[b"a"]
        await replicate(source, Link(peer))


def answering(replies):
    async def answer(connection):
        with contextlib.suppress(Disconnected):
            for reply in replies:
                await connection.receive()
                await connection.send(reply)

    return answer


def spoiled(messages, position, field, number, edits):
    """Changes one field of one message, or else drops that message."""
    messages, position = list(messages), position % len(messages)
    fields = dataclasses.fields(messages[position])
    if field % (len(fields) + 1) == len(fields):
        return messages[:position] + messages[position + 1 :]
    name = fields[field % (len(fields) + 1)].name
    old = getattr(messages[position], name)
    new = (
        number
        if isinstance(old, int)
        else edited(old or bytes(28), edits)[: max(1, len(old) or 28) - number % 2]
    )
    messages[position] = dataclasses.replace(messages[position], **{name: new})
    return messages


@settings(fuzz, max_examples=70)
@given(POSITIONS, POSITIONS, WORDS, EDITS)
def test_no_session_harms_a_receiver(position, field, number, edits):
    async def run():
        async with (await new_machine(1, slots=80)).mount(delays=False) as peer:
            await rig.put(peer, b"x", DATA[:BLOCK][::-1])
            await play(Link(peer), spoiled(SESSION[1:], position, field, number, edits))
            assert await rig.get(peer, b"x") == DATA[:BLOCK][::-1]
            assert all(peer.namespace.resolve(name).is_snapshot for name in names(peer)[1:])
            await peer.upkeep.settle()
            assert peer.context.health.reason is None and await check(peer) == {}

    run_capped(run)


@settings(fuzz, max_examples=40)
@given(POSITIONS, POSITIONS, WORDS, EDITS)
def test_no_answer_harms_a_sender(position, field, number, edits):
    answer = answering(spoiled(REPLIES, position, field, number, edits))

    async def run():
        async with (await new_machine(1, slots=80)).mount(delays=False) as source:
            await protect(source, await rig.put(source, b"a", DATA))
            await snapshot(source)
            await deliver(source, Link(source, serve=answer))
            await snapshot(source)
            assert await versions(source, b"a") == [DATA] * 2

    run_capped(run)


ALL = [
    *SESSION,
    *REPLIES,
    m.Failed(5, b"why"),
    m.Join(b"t" * 16),
    m.Greeting(b"p" * 16, b"ok", b"", 1, 2, 1, b""),
]


@settings(fuzz, max_examples=500)
@given(st.sampled_from(ALL), EDITS, st.integers(-2, 0))
def test_any_payload_is_refused_or_is_exactly_one_message(message, edits, cut):
    whole = m.encode_message(message)
    assert m.decode_message(message.code, whole) == message
    payload = edited(whole or b"\0", edits)[: len(whole) + cut]
    with contextlib.suppress(Refused):
        assert m.encode_message(m.decode_message(message.code, payload)) == payload


@settings(fuzz, max_examples=200)
@given(EDITS)
def test_a_spoiled_frame_is_never_taken_for_a_message(edits):
    async def run():
        frames = []

        async def write(data):
            frames.append(data)

        async def read(count):
            data, frames[0] = frames[0][:count], frames[0][count:]
            return data

        connection = Connection(read, write)
        await connection.send(BEGIN)
        whole, frames[0] = frames[0], edited(frames[0], edits)
        with pytest.raises(Refused) if frames[0] != whole else contextlib.nullcontext():
            assert await connection.receive() == BEGIN

    run_capped(run)


@settings(fuzz, max_examples=400)
@given(st.lists(st.tuples(WORDS, WORDS, WORDS), max_size=3), st.integers(0, 3))
def test_any_offer_is_refused_or_lies_in_the_snapshot(runs, count):
    with contextlib.suppress(Refused):
        batch = read_offer(offer(*runs, fingerprints=bytes(32 * count)), 2, 18 * BLOCK + 1)
        blocks = [block for first, length, _ in batch.runs.tolist() for block in range(first, first + length)]
        assert blocks == sorted(set(blocks) & set(range(2, 19))) and len(batch.numbers) == count


RECORDS = [
    LunNote(
        BRANCH,
        Policy(900, Keep(1, 2, 3, 4), b"p" * 16, b"g" * 8, True),
        5,
        6,
        7,
        Rank(8, 9),
        10,
        11,
        12,
        True,
    ),
    LunNote(BRANCH),
    SnapshotNote(BRANCH, 1, 2, b"o" * 16, True, 3, 4),
    DraftNote(BRANCH, b"i" * 16, b"j" * 16, 4, 5),
]


@settings(fuzz, max_examples=400)
@given(st.sampled_from(RECORDS), EDITS)
def test_a_spoiled_note_is_corruption_or_can_be_stored_again(record, edits):
    stored = record.encode().ljust(128, b"\0")
    assert decode_record(stored) == record
    with contextlib.suppress(Corruption):
        found = decode_record(edited(stored, edits))
        assert decode_record(found.encode().ljust(128, b"\0")) == found
