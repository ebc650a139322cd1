"""The process that serves a mount: its options, its start in the background, its log, and its life."""
