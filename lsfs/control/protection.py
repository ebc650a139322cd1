"""The commands that set the policies of LUNs, run a round at once, and promote a replica."""

import contextlib
import errno
import os
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Any

import trio

from engine.errors import Refused
from engine.pool.parts import Pool
from engine.replication.keeping import Keep
from engine.replication.records import MOST_INTERVAL_SECONDS, NO_PEER, Policy
from engine.volumes.inode import Inode
from lsfs.control.access import Access
from lsfs.control.exchange import Exchange
from lsfs.control.peers import probe
from lsfs.control.replies import PromoteResult
from lsfs.peers.address import NO_PEER_NAME
from lsfs.peers.report import ProtectedLun, Reporter
from lsfs.peers.scheduler import Scheduler
from lsfs.peers.settings import Hooks, Settings, SettingsFile


class ProtectionCommands:
    """The handlers of `lsfs protect`, `unprotect`, `replicate` and `promote`."""

    def __init__(
        self, pool: Pool, access: Access, settings: SettingsFile, scheduler: Scheduler, reporter: Reporter
    ) -> None:
        self._context, self._namespace = pool.context, pool.namespace
        self._replication, self._protection = pool.replication, pool.replication.protection
        self._access = access
        self._settings = settings
        self._scheduler = scheduler
        self._reporter = reporter
        # One change of policies at a time, so that none takes the hooks that another has just stored for unused.
        self._changing = trio.Lock()

    async def _prepare(self) -> None:
        self._access.require_writable()
        await self._replication.notes.load()

    def _policies(self, luns: list[Inode]) -> list[Policy]:
        return [each.policy for each in self._protection.protected() if each.lun in luns]

    async def protect(
        self,
        exchange: Exchange,
        paths: list[str],
        interval_seconds: int,
        keep: list[int],
        peer: str | None,
        hooks: dict[str, Any] | None,
    ) -> list[ProtectedLun]:
        """Makes the LUNs one group with one policy. `hooks` are the fields of `Hooks`, without the group."""
        if hooks:
            exchange.require_daemons_user("set hooks, since the daemon runs them")
        if not (paths and 0 < interval_seconds <= MOST_INTERVAL_SECONDS and Keep(*keep).is_possible):
            raise Refused(
                errno.EINVAL, "a policy needs a LUN, an interval of at least 1s, and something to keep"
            )
        await self._prepare()
        self._replication.notes.require_format()
        async with self._access.held(*paths) as luns:
            group = self._context.runtime.random_bytes(8)
            policy = Policy(
                interval_seconds, Keep(*keep), await self._choose_peer(peer, luns), group, bool(hooks)
            )
            async with self._changing:
                if hooks:
                    added = Hooks(group.hex(), **hooks)
                    await self._settings.change(lambda old: replace(old, hooks=[*old.hooks, added]))
                await self._change(luns, partial(self._protection.protect, luns, policy))
            own = [await self._access.path(lun) for lun in luns]
        await self._reporter.prepare()
        return [lun for lun in self._reporter.luns() if lun["path"] in own]

    async def _choose_peer(self, name: str | None, luns: list[Inode]) -> bytes:
        """Returns the named peer's id. By default that is the LUNs' present peer, or else the one with most room."""
        if name is not None and name.lower() == NO_PEER_NAME:
            return NO_PEER
        settings = await self._settings.read()
        if name is not None:
            return bytes.fromhex(settings.peer_named(name).pool_id)
        present = {policy.peer for policy in self._policies(luns) if settings.peer_with_id(policy.peer)}
        if len(present) == 1:
            return present.pop()
        if not settings.peers:
            raise Refused(
                errno.ENOENT, "the pool has no peer; add one with 'lsfs peer add', or give --to none"
            )
        if len(settings.peers) == 1:
            return bytes.fromhex(settings.peers[0].pool_id)
        peers = await probe(settings.peers)
        if not (usable := [peer for peer in peers if not peer["error"]]):
            problem = f"no peer can take replicas now ({peers[0]['name']}: {peers[0]['error']})"
            raise Refused(errno.EHOSTUNREACH, f"{problem}; choose one with --to")
        return bytes.fromhex(max(usable, key=lambda peer: peer["free_bytes"] or 0)["pool_id"])

    async def _change(self, luns: list[Inode], change: Callable[[], Awaitable[None]]) -> None:
        """Changes the policies of LUNs, and then ends what only the old ones asked for."""

        def without_unused_hooks(settings: Settings) -> Settings:
            used = {each.policy.group.hex() for each in self._protection.protected()}
            return replace(settings, hooks=[hooks for hooks in settings.hooks if hooks.group in used])

        old = {policy.group for policy in self._policies(luns)}
        try:
            await change()
        finally:
            self._scheduler.reschedule()
        await self._scheduler.end_deliveries(old)
        with contextlib.suppress(Refused):
            await self._settings.change(without_unused_hooks)

    async def unprotect(self, exchange: Exchange, paths: list[str]) -> None:
        await self._prepare()
        async with self._access.held(*paths) as luns, self._changing:
            await self._change(luns, partial(self._protection.unprotect, luns))

    async def replicate(self, exchange: Exchange) -> list[ProtectedLun]:
        """Runs one round. Each LUN's `error` in the result says whether it succeeded."""
        await self._prepare()
        exchange.track_count(lambda: self._context.counters.replication_bytes_sent)
        describe = self._reporter.describe
        begun = {each.note.branch: describe(each) for each in self._protection.protected()}
        unfinished = begun.keys() - await self._scheduler.run_round()
        await self._reporter.prepare()
        luns = {lun["path"]: lun for lun in self._reporter.luns()}
        for branch in unfinished:
            # A LUN whose policy has ended meanwhile is shown as it was.
            lun = describe(found) if (found := self._protection.find(branch)) else begun[branch]
            lun["error"] = (found and lun["error"]) or "its round was cut short, as by a change of its policy"
            luns[lun["path"]] = lun
        return [luns[path] for path in sorted(luns)]

    async def promote(self, exchange: Exchange, path: str, replica: str | None) -> PromoteResult:
        await self._prepare()
        parent, name = os.path.split(path)
        if not name:
            raise Refused(errno.EISDIR, "that is a directory; name the LUN that is to be made in it")
        namespace = self._namespace
        async with self._access.held(parent, *filter(None, [replica])) as (directory, *chosen):
            if old := await namespace.look(partial(namespace.lookup, directory, os.fsencode(name))):
                await self._access.await_close(old)
            groups = {policy.group for policy in self._policies([old] if old else [])}
            promoted = await self._replication.promotion.promote(directory, os.fsencode(name), *chosen)
        self._scheduler.reschedule()
        if promoted.kept:
            await self._access.refresh_entry(promoted.lun)
        result: PromoteResult = {
            "path": await self._access.path(promoted.lun),
            "replica": await self._access.path(promoted.replica),
            "kept": await self._access.path(promoted.kept) if promoted.kept else None,
        }
        await self._scheduler.end_deliveries(groups)
        return result
