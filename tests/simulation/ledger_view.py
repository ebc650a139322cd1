"""The whole ledger at a glance, for tests. These calls may read a disk on the calling thread."""

from unittest import mock

import numpy as np

from engine.pool import lifecycle
from engine.storage.descriptors import Kind
from engine.storage.ledger.directory import FIRST_DESCRIPTOR_REGION, FIRST_DIRECTORY_REGION


def lacking(features):
    """Within it, new pools on members are made without these features, as by an earlier release."""
    standard = lifecycle.standard_features
    return mock.patch.object(lifecycle, "standard_features", lambda parity: standard(parity) & ~features)


def rows_of(pool, *kinds):
    """The descriptors of all slots of these kinds, or of all in use."""
    descriptors = pool.metadata.segments.descriptors
    rows = descriptors.rows(np.arange(-descriptors.fast_count, len(descriptors)))
    return rows.of_kind(*(kinds or list(Kind)[1:]))


def slots_of(pool, *kinds):
    return rows_of(pool, *kinds).slots


def entries_of(metadata):
    """Each stored region with its entry in the directory."""
    directory, found = metadata.checkpoints.ledger.directory, {}
    pending = {*directory.table.unfiled, *directory.table.held}
    while pending:
        new = directory.look_at(pending.pop()).items() - found.items()
        found.update(new)
        pending.update(region for region, _ in new if region >= FIRST_DIRECTORY_REGION)
    return found


def located_pages(metadata):
    """All pages that the translation table or its logs have a location for, in order."""
    table = metadata.store.table
    regions = [region for region in entries_of(metadata) if region < FIRST_DESCRIPTOR_REGION]
    return np.unique(np.concatenate([table.logged()[0], *(table.stored(region)[0] for region in regions)]))
