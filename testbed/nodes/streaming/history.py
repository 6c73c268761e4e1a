"""The last samples of a stream, by their time."""

from collections import deque

import numpy as np


class History:
    """Holds at least the last `keep` samples, in the pieces in which they came. All other times are silent."""

    def __init__(self, rows: int, keep: int, scale: float = 1.0) -> None:
        """scale: is applied to what is read."""
        self._rows, self._keep, self._scale = rows, keep, scale
        self._pieces: deque[tuple[int, int, np.ndarray]] = deque()
        self.end = 0

    def put(self, time: int, samples: np.ndarray) -> None:
        """Add samples, no earlier than `end`. They must not change afterwards."""
        self.end = time + samples.shape[1]
        self._pieces.append((time, self.end, samples.view(np.float32)))
        while self._pieces[0][1] < time - self._keep:
            self._pieces.popleft()

    def get(self, first: int, end: int) -> np.ndarray:
        """Return a copy of the samples of these times."""
        parts, filled = np.empty((self._rows, 2 * (end - first)), np.float32), first
        for start, stop, piece in self._pieces:
            if start >= end:
                break
            if first < stop:
                low, high = max(start, first), min(stop, end)
                if low > filled:
                    parts[:, 2 * (filled - first) : 2 * (low - first)] = 0
                room, filled = parts[:, 2 * (low - first) : 2 * (high - first)], high
                room[:] = piece[:, 2 * (low - start) : 2 * (high - start)]
        if filled < end:
            parts[:, 2 * (filled - first) :] = 0
        if self._scale != 1:
            parts *= self._scale
        return parts.view(np.complex64)
