"""Works out what is wrong with an open pool, and so its state of health, for `lsfs status`."""

from typing import Literal, NamedTuple

from engine.maintenance.bucket_upkeep import DELETED_OUTBOX
from engine.pool.parts import Pool
from engine.storage.deletion import closing_loses_data, describe_deletions
from engine.storage.stores import HOST_FULL

HealthState = Literal["read-only", "unavailable", "damaged", "degraded", "ok"]
# The states of a pool's health. The first that holds is the one reported.
HEALTH_STATES: tuple[HealthState, ...] = ("read-only", "unavailable", "damaged", "degraded", "ok")
_STALLED_WRITE_SECONDS = 30


class Finding(NamedTuple):
    """One thing that is wrong with the pool: the state of health that it implies, and a sentence for the user."""

    health: HealthState
    reason: str


def _bucket_problems(pool: Pool) -> list[str]:
    if not (bucket := pool.bucket):
        return []
    requests, publisher = bucket.storage.link.requests, bucket.publisher
    failures = [requests.reads.notable, requests.writes.notable if publisher.is_behind else None]
    problems = [str(failure) for failure in failures if failure]
    if not (requests.reads.failure or requests.writes.failure) and publisher.problem:
        problems.append(publisher.problem)
    if pool.context.faults.has_unreadable and bucket.storage.downloads.missing:
        problems.append(bucket.storage.downloads.missing)
    return list(dict.fromkeys(problems))


def _unanswered(pool: Pool) -> list[Finding]:
    """Returns the findings about members and sectors that do not respond, and about the work that waits for them."""
    context, reads = pool.context, pool.storage.reads
    state: HealthState = "unavailable" if reads.awaited() else "degraded"
    findings = [Finding(state, f"{member.record.path} does not answer") for member in reads.down()]
    findings += [Finding("unavailable", problem) for problem in _bucket_problems(pool)]
    stalled = {call.path for call in context.write_watchdog.overdue(_STALLED_WRITE_SECONDS)}
    reasons = [f"{path} does not finish a write" for path in sorted(stalled)]
    if context.faults.has_unreadable:
        reasons.append("some sectors cannot be read; 'lsfs scrub' names the files and ranges")
    # Small writes to a damaged block are deferred too, and then the loss is what needs attention.
    if pool.catalog.patched and not (context.faults.has_loss or pool.merger.waits_for_space):
        reasons.append("some writes are stored, and wait for metadata or blocks that cannot be read")
    if not findings and context.health.reason is None and not _is_bucket_faltering(pool):
        advice = "if that lasts, see 'lsfs check --repair'"
        reasons += dict.fromkeys(
            f"work waits, since {why}; {advice}"
            for why in context.health.waiting.values()
            if not _is_failed_request(pool, why)
        )
    return findings + [Finding("unavailable", reason) for reason in reasons]


def _is_bucket_faltering(pool: Pool) -> bool:
    """Returns whether the latest request to the bucket failed.

    Background work tries again after each such failure, which is no finding unless the failures go on.
    """
    requests = pool.bucket.storage.link.requests if pool.bucket else None
    return bool(requests and (requests.reads.failure or requests.writes.failure))


def _is_failed_request(pool: Pool, why: str) -> bool:
    """Returns whether background work waits because of a request to the bucket.

    It remembers such a failure until its next try, although the bucket may be answering again.
    """
    return bool(pool.bucket and why.startswith(f"{pool.bucket.storage.link.requests.url}: "))


def all_findings(pool: Pool, inspecting: bool) -> list[Finding]:
    """Returns all that is wrong with the pool, the most serious first."""
    members, stopped = pool.members, pool.context.health.reason
    findings = []
    if stopped and (pool.damage or not inspecting):
        findings += [Finding("read-only", reason) for reason in (stopped, *pool.damage)]
    findings += _unanswered(pool)
    if pool.context.faults.has_loss:
        reason = "data or metadata has been lost; 'lsfs scrub' names it, and clears this once it is mended"
        findings.append(Finding("damaged", reason))
    if deletions := describe_deletions(members):
        findings.append(Finding("damaged" if closing_loses_data(members) else "degraded", deletions))
    findings += [
        Finding("degraded", f"{member.record.path} is {member.absence}") for member in members.absent()
    ]
    if pool.bucket and pool.bucket.has_lost_outbox:
        findings.append(Finding("degraded", DELETED_OUTBOX))
    if pool.merger.waits_for_space:
        findings.append(Finding("ok", "some deferred writes can be read, but wait for space to be merged"))
    if pool.space.is_host_full:
        findings.append(Finding("ok", HOST_FULL))
    return sorted(findings, key=lambda finding: HEALTH_STATES.index(finding.health))
