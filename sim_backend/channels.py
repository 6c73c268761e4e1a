"""The paths between the nodes: their random draw, echoes and drift."""

from dataclasses import dataclass, replace

import numpy as np

from sim_backend.randomness import gaussian, generator
from sim_backend.world import Ends, World, linear

LOOP = ("relay", "relay")
ECHO_SHARES = np.array([0.6, 0.3, 0.1])  # of the echoes' power, 1, 2 and 3 samples after the main path


@dataclass(frozen=True)
class Path:
    """One link's channel [√mW per √mW]."""

    main: np.ndarray
    """(receive antennas, transmit antennas)"""
    echoes: np.ndarray
    """(3, receive, transmit), together as strong as the main path until the profile scales them."""
    delay: float
    """From −1 to 1 of the largest fractional delay."""

    def taps(self, multipath_db: float | None) -> np.ndarray:
        """Return the impulse response, (taps, receive, transmit)."""
        if multipath_db is None:
            return self.main[None]
        return np.concatenate([self.main[None], self.echoes * linear(multipath_db) ** 0.5])

    def drifted(self, rng: np.random.Generator, change: float) -> "Path":
        """Return the path moved by `change` of its rms value, at the same mean power."""
        size = np.sqrt(np.sum(np.abs(self.echoes) ** 2) / self.main.size)
        main = np.sqrt(1 - change**2) * self.main + change * size * gaussian(rng, *self.main.shape)
        return replace(self, main=main.astype(np.complex64))


def draw_paths(world: World, trial: int) -> dict[Ends, Path]:
    """Draw Rayleigh paths and a Rician loop. A draw depends on the seed, the trial and the array sizes."""
    paths = {}
    for link in world.links:
        rng = generator(world.seed, trial, "path", *link)
        shape = world.antennas[link[1]], world.antennas[link[0]]
        main, power = gaussian(rng, *shape), world.path_gain(link)
        if link == LOOP:
            main = (np.sqrt(world.rician_k) + main) / np.sqrt(1 + world.rician_k)
        main = main * np.sqrt(power)
        if world.channels:
            main = world.channels[trial % len(world.channels)][link]
            power = float(np.mean(np.abs(main) ** 2))
        echoes = gaussian(rng, len(ECHO_SHARES), *shape)
        echoes = (
            echoes * np.sqrt(power * ECHO_SHARES / np.mean(np.abs(echoes) ** 2, axis=(1, 2)))[:, None, None]
        )
        paths[link] = Path(main.astype(np.complex64), echoes.astype(np.complex64), rng.uniform(-1, 1))
    return paths
