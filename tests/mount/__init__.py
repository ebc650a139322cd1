"""Tests on real mounts, with real tools. They need root and /dev/fuse."""
