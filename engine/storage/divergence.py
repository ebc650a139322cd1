"""Recognises members that were each written without the other, and chooses a side when the owner names one.

Generations cannot tell the sides apart, since each counts on by itself. The lists of members can: a label
is no ancestor of another if the two have no member in service in common, and nothing links them.
"""

import errno
import os
from collections.abc import Sequence
from datetime import UTC, datetime

from engine.encoding.checksum import checksum
from engine.errors import Refused
from engine.storage.claims import Claim
from engine.storage.label import Label

# Sides have at most two members when they part, so this remembers several choices.
_REMEMBERED_REJECTIONS = 8


def _in_service(label: Label) -> set[bytes]:
    return {record.identity for record in label.members if not record.has_failed}


def _rejection_mark(claim: Claim) -> int:
    """Returns a hash of a member's identity and generation, so writing to the member again changes the mark."""
    return checksum(claim.identity + claim.label.generation.to_bytes(8, "little"))


def _side(label: Label, claims: Sequence[Claim]) -> list[Claim]:
    return [claim for claim in claims if claim.identity in _in_service(label)]


def _went_its_own_way(label: Label, newer: Label, claims: Sequence[Claim]) -> bool:
    """Returns whether `label` is the latest of a side from which `newer` does not descend."""
    own, others = _in_service(label), _in_service(newer)
    side = _side(label, claims)
    if own & others or any(claim.label.generation > label.generation for claim in side):
        return False
    # A member that has failed never returns under its identity, so `newer` cannot descend from this label.
    if any(record.identity in others for record in label.members):
        return True
    # Otherwise a member that is gone may have carried this label's history on to `newer`.
    return own == {claim.identity for claim in side}


def _last_written(label: Label, side: Sequence[Claim]) -> str:
    """Returns words that say when a side was last written.

    Labels are written when a pool is opened and closed, so after a crash the files' times say more.
    """
    modified_ns = max((claim.device.modified_at_ns() for claim in side), default=0)
    closed_ns = label.written_at_ns if label.clean else 0
    time_ns = closed_ns or max(modified_ns, label.written_at_ns)
    if not time_ns:
        return "at a time that was not recorded"
    moment = datetime.fromtimestamp(time_ns // 10**9, UTC).astimezone()
    return f"at {moment:%Y-%m-%d %H:%M:%S %Z}{'' if closed_ns or modified_ns else ' or later'}"


def _refusal(labels: Sequence[Label], claims: Sequence[Claim]) -> Refused:
    sides = [
        f"{' and '.join(claim.device.path for claim in side)}, last written {_last_written(label, side)}"
        for label in labels
        if (side := _side(label, claims))
    ]
    return Refused(
        errno.EUCLEAN,
        f"the members have diverged, each side written without the other: {'; '.join(sides)}. "
        "Choose one with 'lsfs mount --prefer MEMBER', and add --read-only to look first",
    )


def _preferred(prefer: str, labels: Sequence[Label], claims: Sequence[Claim]) -> Label:
    for label in labels:
        for claim in _side(label, claims):
            is_at_path = os.path.realpath(prefer) == os.path.realpath(claim.device.path)
            if is_at_path or prefer == claim.identity.hex():
                return label
    paths = ", ".join(claim.device.path for label in labels for claim in _side(label, claims))
    raise Refused(errno.EINVAL, f"{prefer} is not a member that can be preferred; those are {paths}")


def choose_label(claims: Sequence[Claim], prefer: str | None) -> tuple[Label, list[Claim]]:
    """Returns the label that describes the pool, and the members that have diverged from it.

    `prefer` is a member's path or id. The choice is noted in the label that is returned, so it lasts once
    that is stored. The members of the other side are never written.
    """
    newest_first = sorted(claims, key=lambda claim: -claim.label.generation)
    newest = newest_first[0].label
    heads = [newest]
    for claim in newest_first:
        if all(_went_its_own_way(claim.label, head, claims) for head in heads):
            heads.append(claim.label)
    undecided = [
        head
        for head in heads[1:]
        if any(_rejection_mark(claim) not in newest.rejected for claim in _side(head, claims))
    ]
    if prefer is None and undecided:
        raise _refusal([newest, *undecided], claims)
    label = newest if prefer is None else _preferred(prefer, heads, claims)
    diverged = [claim for head in heads if head is not label for claim in _side(head, claims)]
    marks = dict.fromkeys([*label.rejected, *map(_rejection_mark, diverged)])
    label.rejected = list(marks)[-max(_REMEMBERED_REJECTIONS, len(diverged)) :]
    # Every release takes the highest generation for the pool's, so the chosen side must pass the others.
    label.generation = newest.generation
    # The key that has opened the pool is one of these, and must go on opening it.
    label.key_slots = newest.key_slots
    return label, diverged
