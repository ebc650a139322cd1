"""Runs replication on this host: the timer, the commands that reach peers, and the hooks."""
