import numpy as np
from numpy.typing import NDArray

from engine.arrays import Bytes, Octets

def checksum(data: Bytes | Octets, seed: int = 0) -> int: ...
def sector_checksums(data: Octets, out: NDArray[np.uint32]) -> None: ...
