"""Random problems in which no size or coefficient repeats."""

import numpy as np

from fdaf import Problem
from fdaf.arrays import complex_normal, dagger
from fdaf.problem import LINKS


def uneven(seed, users=None):
    """Draw arrays of 1 to 4 antennas, correlated errors, and one or two users with their own hardware."""
    rng = np.random.default_rng(seed)
    user_streams = (1, 1) if (users or rng.integers(1, 3)) == 2 else (rng.integers(1, 3),)
    user_antennas = tuple(d + rng.integers(2) for d in user_streams)
    Ns, Mr, Nr = sum(user_streams) + rng.integers(3, size=3)
    Md = sum(user_antennas)

    def level(low_db, high_db, size=None):
        return 10 ** (rng.uniform(low_db, high_db, size) / 10)

    def covariance(size):
        root = complex_normal(rng, size, size)
        return root @ dagger(root) / size

    arrays = {}
    for link, shape in zip(LINKS, ((Mr, Ns), (Mr, Nr), (Md, Nr), (Md, Ns)), strict=True):
        arrays[f"H_{link}"] = complex_normal(rng, *shape) * np.sqrt(
            level(-10, 0) if link == "rr" else level(-35, -25)
        )
        arrays[f"Crx_{link}"] = level(-60, -45) * covariance(shape[0])
        arrays[f"Ctx_{link}"] = covariance(shape[1])
    return Problem(
        **arrays,
        **{key: level(-45, -15) for key in ("kappa_s", "kappa_r", "beta_r")},
        beta_d=level(-45, -15, len(user_streams)),
        noise_r=level(-50, -35),
        noise_d=level(-50, -35, len(user_streams)),
        power_s=level(-3, 3),
        power_r=level(-3, 3),
        streams=sum(user_streams),
        user_antennas=user_antennas,
        user_streams=user_streams,
        tx_floor_r=level(-55, -45) if seed % 2 else None,
    )
