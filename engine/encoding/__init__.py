"""Pure functions on arrays and buffers: the tuple codec, Bloom filters, checksums, hashing,
compression and parity arithmetic. Also the write cache's hash table.

The compiled ones release the GIL once for a whole batch. Each is tested against a plain version.
"""
