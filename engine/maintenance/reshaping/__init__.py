"""Adds, replaces, removes and grows members, and moves metadata between the tiers. Start with `reshaper`."""
