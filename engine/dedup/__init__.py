"""The levelled index from a fingerprint's prefix to a virtual block address.

It only gives advice, which the caller checks against the whole fingerprint. A lost or stale tuple costs
space and never data, and the index can be rebuilt from the virtual block pages.
"""
