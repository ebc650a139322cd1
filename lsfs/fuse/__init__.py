"""The FUSE file system, and the kernel channel in front of it."""
