"""Recordings that are made of others, and still read a stretch at a time."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from fdaf.dsp.recorded.signals import Samples


class EndToEnd:
    """Pieces with the same channels, one after another."""

    def __init__(self, pieces: Sequence[Samples]) -> None:
        self._pieces, self._starts = pieces, [*accumulate((piece.shape[1] for piece in pieces), initial=0)]
        self.shape = pieces[0].shape[0], self._starts[-1]

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        start, stop, _ = index[1].indices(self.shape[1])
        first, last = (
            min(bisect_right(self._starts, place), len(self._pieces)) for place in (start, max(start, stop))
        )
        return np.hstack(
            [
                piece[index[0], max(start - origin, 0) : max(stop - origin, 0)]
                for piece, origin in zip(
                    self._pieces[first - 1 : last], self._starts[first - 1 : last], strict=True
                )
            ]
        )


class JoinedChannels:
    """The channels of several recordings, as far as the shortest goes."""

    def __init__(self, parts: Sequence[Samples]) -> None:
        self._parts = parts
        self.shape = sum(part.shape[0] for part in parts), min(part.shape[1] for part in parts)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        times = slice(*index[1].indices(self.shape[1]))
        return np.vstack([part[:, times] for part in self._parts])[index[0]]


class Paired:
    """Real channels, which are I and Q in turn."""

    def __init__(self, real: Samples) -> None:
        self._real, self.shape = real, (real.shape[0] // 2, real.shape[1])

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        parts = self._real[:, index[1]].real
        samples = np.empty((self.shape[0], parts.shape[1]), np.complex64)
        samples.real, samples.imag = parts[0::2], parts[1::2]
        return samples[index[0]]


class OneChannel:
    def __init__(self, samples: Samples, channel: int) -> None:
        self._samples, self._channel, self.shape = samples, channel, (1, samples.shape[1])

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        return self._samples[self._channel : self._channel + 1, index[1]][index[0]]


class Buffers:
    """An array (buffers, channels, n), whose buffers follow each other in time."""

    def __init__(self, array: np.ndarray) -> None:
        self._array, self.shape = array, (array.shape[1], len(array) * array.shape[2])

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        return np.array([channel.flat[index[1]] for channel in self._array.swapaxes(0, 1)[index[0]]])
