"""The distortion loop M = G (R₀ + rr(M)) Gᴴ: its gain and its steady state."""

import numpy as np
from scipy.linalg.lapack import dgeev, dgesv

from fdaf.arrays import Array, dagger, identity
from fdaf.links import Link


class Loop:
    """One trip round the loop, as a non-negative matrix on the Nr + Mr + 1 powers that drive it.

    rr(M) depends on M only through those powers, so this small matrix has the same non-zero eigenvalues as
    the relay's transfer function on all Nr² entries of M.
    """

    def __init__(self, link: Link, G: Array, inputs: Array) -> None:
        """inputs: a stack of covariances R₀, whose powers after being forwarded once become `first`."""
        self._transmitters, size = len(G), sum(G.shape) + 1
        self._unit = identity(size)
        self._residuals = link.impairments(*self.split(self._unit))
        forwarded = G @ np.concatenate([self._residuals, inputs]) @ dagger(G)
        powers = np.concatenate(link.drives(forwarded), axis=-1)
        self._trip, self.first = powers[:size].T, powers[size:]
        real, imaginary, *_ = dgeev(self._trip, compute_vl=0, compute_vr=0)
        self.gain: float = max(np.hypot(real, imaginary).tolist())

    def split(self, drives: Array) -> tuple[Array, Array, Array]:
        """Separate the powers as `Link.drives` does."""
        transmitters = self._transmitters
        return drives[..., :transmitters], drives[..., transmitters:-1], drives[..., -1:]

    def settle(self, first: Array, scale: float = 1.0) -> Array:
        """Sum all trips, given the powers of the first, with √scale·G for G. Needs scale·gain < 1."""
        return dgesv(self._unit - scale * self._trip, scale * first)[2]

    def residual(self, drives: Array) -> Array:
        """Return rr(M), the self-interference that is left after cancellation."""
        return drives.dot(self._residuals.reshape(len(drives), -1)).reshape(self._residuals.shape[1:])
