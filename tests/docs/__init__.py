"""The manual's examples are run, and its reference is compared with the code."""
