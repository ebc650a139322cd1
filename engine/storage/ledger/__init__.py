"""The ledger: what each slot holds and where each region lies, in tables of which only a part is in memory."""
