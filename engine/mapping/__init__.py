"""From a LUN's block number to stored bytes: the copy-on-write map tree, and the virtual blocks."""
