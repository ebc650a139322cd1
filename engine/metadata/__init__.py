"""The page store: a sparse array of 64-bit cells, in pages, that is never overwritten in place.

Small changes are deltas and large ones whole pages. The translation table finds the pages, the journal
makes changes durable, and the boot area finds the table and the journal.
"""
