"""Memory for blocks that are all held at once."""

from threading import Lock

import numpy as np

from .block import Array


class Arena:
    """Deals out one allocation. NumPy asks for huge pages for a large one, and taking fresh memory
    in small pages would cost more than filling it."""

    def __init__(self, size: int) -> None:
        self._left, self._lock = np.empty(size), Lock()

    def empty(self, shape: tuple[int, int]) -> Array:
        with self._lock:
            size = shape[0] * shape[1]
            own, self._left = self._left[:size], self._left[size:]
        return own.reshape(shape)
