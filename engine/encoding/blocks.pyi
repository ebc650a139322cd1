from engine.arrays import Bytes, Octets, Words

ALL_PAIRS: int
QUICK_ZSTD_LEVEL: int

def classify(
    blocks: Octets,
    slots: Words,
    patterns: Words,
    fingerprints: Words,
    checksums: Words,
    pairs: Words,
    key: bytes | None = None,
) -> None: ...
def pack(
    blocks: Octets,
    slots: Words,
    pairs: Words,
    breaks: Octets,
    group_codec: int,
    lone_codec: int,
    out: Octets,
    used: int,
    places: Words,
    lengths: Words,
    zstd_level: int = ...,
    wide_zstd_level: int = 0,
) -> None: ...
def lay_out(raw: Octets, packed: Octets, places: Words, lengths: Words, out: Octets) -> None: ...
def unpack(
    source: Bytes | Octets, starts: Words, places: Words, seals: Words, slots: Words, out: Octets
) -> list[int]: ...
def unpack_one(data: Bytes, place: int, seal: int) -> bytes | None: ...
def compress(data: Bytes) -> bytes | None: ...
def decompress(data: Bytes, length: int) -> bytearray | None: ...
