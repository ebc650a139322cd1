"""Scheduled snapshots, their replicas in other pools, and promotion. `lsfs.peers` has the timer and the pipes."""
