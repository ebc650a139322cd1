"""Makes, opens, recovers and closes a pool, and owns its background tasks. Wiring only."""
