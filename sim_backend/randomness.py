"""Random numbers that depend on what they are for, never on the order in which threads ask for them."""

import zlib
from functools import lru_cache

import numpy as np


def generator(seed: int, trial: int, *purpose: object) -> np.random.Generator:
    """Return the generator for one purpose in one trial."""
    key = zlib.crc32(" ".join(map(str, purpose)).encode())
    return np.random.Generator(np.random.SFC64([seed, trial, key]))


@lru_cache(maxsize=1024)
def constants(seed: int, trial: int, purpose: str, count: int) -> tuple[float, ...]:
    """Return a purpose's first numbers, uniform from 0 to 1. Every capture needs some, and seeding is slow."""
    return tuple(generator(seed, trial, purpose).random(count).tolist())


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Return circular Gaussian values of unit power, complex64."""
    values = rng.standard_normal((*shape[:-1], 2 * shape[-1]), np.float32)
    values *= np.float32(0.5**0.5)
    return values.view(np.complex64)
