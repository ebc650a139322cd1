"""Bytes on members: devices, labels, mirrored areas, log rings, and segments with their parity."""
