"""The last samples of a stream, by their time."""

import numpy as np


class History:
    """Holds at least the last `keep` samples, in one buffer that is made once. All other times are silent."""

    def __init__(self, rows: int, keep: int) -> None:
        self._keep, self._samples = keep, np.zeros((rows, 4 * keep), np.complex64)
        self._first = self.end = 0

    def put(self, time: int, samples: np.ndarray, scale: float = 1.0) -> None:
        """Add up to `keep` samples, no earlier than `end`."""
        end = time + samples.shape[1]
        if end - self._first > self._samples.shape[1]:
            self._samples[:, : self._keep] = self.get(time - self._keep, time)
            self._first, self.end = time - self._keep, time
        self._samples[:, self.end - self._first : time - self._first] = 0
        np.multiply(samples, np.float32(scale), out=self._samples[:, time - self._first : end - self._first])
        self.end = end

    def get(self, first: int, end: int) -> np.ndarray:
        """Return the samples of these times. They hold only until the next `put`."""
        low, high = max(first, self._first), min(end, self.end)
        if (low, high) == (first, end):
            return self._samples[:, first - self._first : end - self._first]
        found = np.zeros((len(self._samples), end - first), np.complex64)
        if low < high:
            found[:, low - first : high - first] = self._samples[:, low - self._first : high - self._first]
        return found
