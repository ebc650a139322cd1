"""Picks the files for an operation, and keeps the model in step with the engine's order.

A client states its operation's effect beforehand. The effect goes into the model at the moment that the
engine numbers the operation, and owes nothing to what the engine logs or stores for it.
"""

import errno
from collections import Counter

import trio

from engine.errors import NoSpace, Refused, Unavailable
from engine.volumes.inode import ROOT
from tests.simulation.oracle import stored_form


class Expecting:
    def __init__(self, pool, history, random, tolerated):
        self._pool, self._history, self._random = pool, history, random
        self._tolerated = tolerated
        self._is_undamaged = set(tolerated) <= {NoSpace, Unavailable}
        self._effects = {}
        # A copy reads and then writes, so nobody else may change its source meanwhile.
        self._changing, self._copying = Counter(), Counter()
        self._add, pool.log.add = pool.log.add, self._numbered
        self._apply, pool.applier.apply = pool.applier.apply, self._applied

    def _applied(self, operation):
        self._outcome = self._apply(operation)
        return self._outcome

    def _numbered(self, operation):
        self._note(operation)
        return self._add(operation)

    def _note(self, operation):
        self._history.append()
        if effect := self._effects.get(trio.lowlevel.current_task()):
            self._history.change(effect(operation))

    def _expect(self, effect):
        self._effects[trio.lowlevel.current_task()] = effect

    def _expect_of(self, lun, change):
        """An operation on a file that has lost its name shows nowhere."""
        history = self._history
        self._expect(lambda operation: {lun.id: change(history.now[lun.id])} if lun.id in history.now else {})

    def _hold(self, held, number):
        self._pool.namespace.hold(number)
        held.callback(self._pool.namespace.release, number)
        return self._pool.catalog.get(number)

    def _pick(self, held, suitable):
        numbers = [number for number, node in self._history.now.items() if suitable(number, node)]
        if not numbers:
            raise Refused(errno.ENOENT, "nothing is suitable")
        return self._hold(held, self._random.choice(numbers))

    @staticmethod
    def _mark(held, marks, number):
        marks[number] += 1
        held.callback(marks.subtract, [number])

    def _file(self, held):
        return self._pick(held, lambda _, node: node.is_file)

    def _lun(self, held):
        lun = self._pick(held, lambda n, node: node.is_file and not node.is_snapshot and not self._copying[n])
        self._mark(held, self._changing, lun.id)
        return lun

    def _directory(self, held):
        others = [number for number, node in self._history.now.items() if not node.is_file]
        return self._hold(held, self._random.choice([ROOT, *others]))

    def _name(self):
        return self._random.choice((b"n", b"a rather longer name ")) + b"%d" % self._random.randrange(8)

    def _find(self, directory, name):
        return next((n for n, node in self._history.now.items() if node[:2] == (directory.id, name)), None)

    def _made(self, nodes):
        return {inode.id: node for inode, node in zip(self._outcome.made, nodes, strict=True)}

    async def _durably(self, operation, effect):
        """For operations that are durable when they return."""
        sequences = [self._history.synced]

        def noting(operation):
            if changes := effect(operation):
                sequences.append(self._history.last)
            return changes

        self._expect(noting)
        await operation
        self._history.synced = max(self._history.synced, *sequences)

    def _some(self, pick, held):
        return list(dict.fromkeys(pick(held) for _ in range(self._random.randint(1, 3))))

    def _frozen(self, lun, suffix, note=None):
        node = self._history.now[lun.id]
        name, mode = node.name + b"@" + suffix, node.mode & ~0o222
        return node._replace(name=name, mode=mode, is_snapshot=True, note=stored_form(note))
