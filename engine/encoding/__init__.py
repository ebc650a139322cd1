"""Pure functions on arrays and buffers: the tuple codec, Bloom filters, checksums, hashing,
compression and parity arithmetic. Also two hash tables.

The compiled ones release the GIL once for a whole batch. Each is tested against a plain version.
"""
