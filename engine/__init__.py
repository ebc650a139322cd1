"""The storage engine behind lsfs. It is internal: any name here may change in any release.

Everything runs on one trio thread, and state changes only between awaits. Worker threads get plain
buffers and devices, never metadata. docs/design.md follows a write, a read and a recovery.
"""
