"""The catalog of directories and LUNs, and the operations on whole LUNs and ranges of them."""
