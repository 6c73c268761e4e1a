"""How the channels change between a sounding and the frames that are scored."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fdaf.arrays import Array, complex_normal


@dataclass(frozen=True)
class Movement:
    """One link's change over the age, without the common phase and delay that a receiver tracks.

    power: its mean square on one pair of antennas. noise: what the soundings' own errors added, and was taken off.
    freedom: the real degrees of freedom behind that figure. bands: the independent changes across the band.
    """

    power: float
    noise: float
    freedom: float
    bands: int = 1


@dataclass(frozen=True)
class Ageing:
    """links: for links such as "sr", the rows of each receiver that has a movement, with that movement.

    persistence: the share of the change that all of the scored `frames` have in common.
    followed: whether the canceller follows the loop. Its change then moves only the distortion that it carries.
    """

    links: Mapping[str, Sequence[tuple[slice, Movement]]]
    persistence: float
    frames: int
    followed: bool = True

    def draw(
        self, H: Mapping[str, Array], stands_for: Mapping[str, str], rng: np.random.Generator
    ) -> Iterator[dict[str, Array]]:
        """Yield for each frame the channels H (draws, ..., M, N) after they have aged.

        stands_for: for each of H's links that ages, its name here.
        """
        changes = {link: np.zeros((self.frames, *H[link].shape), complex) for link in stands_for}
        for link, change in changes.items():
            for rows, movement in self.links.get(stands_for[link], ()):
                change[..., rows, :] = self._changes(H[link][..., rows, :], movement, rng)
        for frame in range(self.frames):
            yield {**H} | {link: H[link] + change[frame] for link, change in changes.items()}

    def _changes(self, H: Array, movement: Movement, rng: np.random.Generator) -> Array:
        shape, H = H.shape, H.reshape(len(H), -1, *H.shape[-2:])
        draws, K, M, N = H.shape
        bands = min(movement.bands, K)
        white = complex_normal(rng, 1 + self.frames, draws, bands, M, N)[:, :, np.arange(K) * bands // K]
        white = self.persistence**0.5 * white[0] + (1 - self.persistence) ** 0.5 * white[1:]
        # The receiver turns back the phase that all antennas share.
        turning = 1j * H / (np.linalg.norm(H.reshape(draws, -1), axis=1)[:, None, None, None] + 1e-300)
        white -= turning * np.sum(turning.conj() * white, axis=(-3, -2, -1), keepdims=True).real
        # A few soundings give the power only roughly, so each draw has its own.
        measured = (movement.power + movement.noise) * movement.freedom
        power = np.maximum(measured / rng.chisquare(movement.freedom, draws) - movement.noise, 0)
        parts = 2 * bands * M * N
        return (white * np.sqrt(power * parts / (parts - 1))[:, None, None, None]).reshape(-1, *shape)
