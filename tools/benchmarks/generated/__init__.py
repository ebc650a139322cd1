"""Metadata of pools far larger than any that a benchmark could write, generated without their data."""
