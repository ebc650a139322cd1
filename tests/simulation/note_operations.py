"""The operations of a workload that set notes, as the schedule and a transfer do."""

import errno

from engine.errors import Refused
from engine.replication.records import Branch, SnapshotNote
from engine.volumes.inode import ORPHANS
from engine.volumes.notes import Change
from tests.simulation.expecting import Expecting
from tests.simulation.oracle import require_notes, stored_form


class NoteOperations(Expecting):
    def _new_note(self):
        random = self._random
        branch = Branch(random.randbytes(16), random.getrandbits(32), random.randbytes(8))
        return SnapshotNote(
            branch, random.getrandbits(60), 0, random.randbytes(16), False, random.getrandbits(32)
        )

    def _with_notes(self, notes):
        """A file without a name is gone with its note."""
        nodes = {file.id: self._history.now[file.id]._replace(note=stored_form(note)) for file, note in notes}
        return {number: node if node.name or node.note else None for number, node in nodes.items()}

    async def _change_notes(self, choose, effect):
        notes = self._pool.replication.notes
        await notes.load()
        if self._is_undamaged:
            require_notes(self._pool, self._history.now)
        await self._durably(notes.change(choose), effect)

    def _require_present(self, files):
        if any(file.id not in self._history.now for file in files):
            raise Refused(errno.ENOENT, "the file has been deleted")

    async def _annotate(self, held):
        files = self._some(self._file, held)
        notes = [(file, self._new_note() if self._random.random() < 0.8 else None) for file in files]

        def choose():
            self._require_present(files)
            return Change(notes)

        await self._change_notes(choose, lambda operation: self._with_notes(notes))

    async def _noted_snapshot(self, held):
        """As the schedule does, it sets the notes of the LUNs and of their snapshots in the same operation."""
        luns, suffix = self._some(self._lun, held), b"%d" % self._random.randrange(100)
        own, given = [(lun, self._new_note()) for lun in luns], [self._new_note() for _ in luns]

        def effect(operation):
            made = [self._frozen(lun, suffix, note) for lun, note in zip(luns, given, strict=True)]
            return self._made(made) | self._with_notes(own)

        await self._change_notes(
            lambda: Change([*enumerate(given), *own], self._pool.snapshots.snapshots_of(luns, suffix)), effect
        )

    async def _draft(self, held):
        """Makes a file that only its note keeps, as a transfer does. If there is one, it becomes a snapshot."""
        if all(node.name for node in self._history.now.values()):
            await self._begin_draft(held)
        else:
            await self._finish_draft(held)

    async def _begin_draft(self, held):
        source, note = (
            self._pick(held, lambda n, node: node.is_file and not self._changing[n]),
            self._new_note(),
        )
        self._mark(held, self._copying, source.id)
        node = self._history.now[source.id]
        node = node._replace(parent=ORPHANS, name=b"", is_snapshot=False, note=stored_form(note))
        draft = await self._pool.snapshots.scratch_clone(source)
        held.callback(self._pool.namespace.release, draft.id)
        await self._change_notes(lambda: Change([(draft, note)]), lambda operation: {draft.id: node})

    async def _finish_draft(self, held):
        draft = self._pick(held, lambda _, node: not node.name)
        directory, name, note = self._directory(held), self._name(), self._new_note()
        identity = self._random.randbytes(16)

        def choose():
            self._require_present([draft])
            copy = self._pool.snapshots.beside(draft, directory, name, identity)
            return Change([(0, note), (draft, None)], [copy])

        def effect(operation):
            node = self._frozen(draft, b"", note)._replace(parent=directory.id, name=name)
            return {draft.id: None, **self._made([node])}

        await self._change_notes(choose, effect)
