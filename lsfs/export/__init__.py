"""Serves a directory of a mount over NBD, by running nbdkit with a plugin that opens only the LUNs in it."""
