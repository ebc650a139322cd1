"""Commands on an open pool, and the socket that carries them.

`client`, `target` and `wire` import neither numpy nor the engine, so that asking a daemon is quick.
"""
