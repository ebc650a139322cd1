"""Work that no client waits for: release, garbage collection, scrub, check, and changing the members."""
