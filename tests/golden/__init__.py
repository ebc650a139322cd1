"""Pools and streams of format 1, as an earlier lsfs wrote them. Every later one must read them."""
