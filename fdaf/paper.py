"""The setting of the paper's numerical studies (Taghizadeh et al., arXiv 2008.06063). Powers are in mW."""

from typing import Any

import numpy as np

from fdaf.arrays import Array, complex_normal, dagger, identity
from fdaf.problem import LINKS, Problem

_PATH_GAIN = 1e-3
_LOOP_PATH_GAIN = 1.0
_RICIAN_FACTOR = 10.0


def error_covariance(H: Array, *, noise: float, power: float, kappa: float, training: float) -> Array:
    """Return the paper's Crx (M, M) for the channel H (M, N) after a training length of T = `training`.

    It assumes pilots at twice the power limit for T·N symbols, so it is for studies and not for measurements.
    """
    M, N = H.shape[-2:]
    distortion = 2 * kappa / N * (H @ dagger(H)) * (1 + identity(M))
    return (noise / power * identity(M) + distortion) / (2 * training)


def draw_problem(
    rng: np.random.Generator,
    *,
    antennas: int = 4,
    streams: int = 2,
    kappa_db: float = -40,
    noise_dbm: float = -40,
    training: float = 10,
    subbands: int = 1,
) -> Problem:
    """Draw Rayleigh paths at −30 dB and a Rician loop at 0 dB, with both power limits at 0 dBm.

    The channels depend on `rng` and `antennas` alone, so a study can vary the rest on the same draw.
    subbands: more than one is our extension. What is scattered then has an exponential delay profile, with a
    spread of one symbol.
    """
    kappa, noise = 10 ** (kappa_db / 10), 10 ** (noise_dbm / 10)
    arrays: dict[str, Any] = {}
    for link in LINKS:
        scattered = (
            complex_normal(rng, antennas, antennas) if subbands == 1 else _echoes(rng, antennas, subbands)
        )
        if link == "rr":
            H = np.sqrt(_LOOP_PATH_GAIN / (1 + _RICIAN_FACTOR)) * (np.sqrt(_RICIAN_FACTOR) + scattered)
        else:
            H = np.sqrt(_PATH_GAIN) * scattered
        arrays[f"H_{link}"] = H
        arrays[f"Crx_{link}"] = error_covariance(H, noise=noise, power=1.0, kappa=kappa, training=training)
    return Problem(
        **arrays,
        kappa_s=kappa,
        kappa_r=kappa,
        beta_r=kappa,
        beta_d=kappa,
        noise_r=noise,
        noise_d=noise,
        power_s=1.0,
        power_r=1.0,
        streams=streams,
    )


def _echoes(rng: np.random.Generator, antennas: int, subbands: int) -> Array:
    """Return a response of unit mean power at the middle of each sub-band."""
    delays = np.arange(24) / 3
    shares = np.exp(-delays) / np.exp(-delays).sum()
    turns = np.outer((np.arange(subbands) + 0.5) / subbands - 0.5, delays)
    return np.tensordot(
        np.sqrt(shares) * np.exp(-2j * np.pi * turns), complex_normal(rng, 24, antennas, antennas), 1
    )
