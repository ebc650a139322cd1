"""Checks and repairs a pool that nothing else is using, for `lsfs check`. Start with `checker`."""
