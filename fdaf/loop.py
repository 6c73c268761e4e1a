"""The distortion loop M = G (R₀ + rr(M)) Gᴴ: its gain and its steady state."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgebal, dgeev, dgesv, dgetrs

from fdaf.arrays import Array, dagger, identity
from fdaf.links import CovarianceMap

_SECANTS = 12


class Loop:
    """One trip round the loop, as a non-negative matrix on the Nr + Mr + 1 powers that drive it.

    rr(M) depends on M only through those powers, so this small matrix has the same non-zero eigenvalues as
    the relay's transfer function on all Nr² entries of M. Several sub-bands share the chains' powers. Each has its
    own last power, which drives its channel error, and is eliminated: so the work is linear in K.
    """

    def __init__(self, link: CovarianceMap, G: Array, inputs: Array) -> None:
        """inputs: a stack of covariances R₀, whose powers after being forwarded once become `first`."""
        self._transmitters, size = G.shape[-2], sum(G.shape[-2:]) + 1
        self._unit, self._flat = identity(size), G.ndim == 2
        if self._flat:
            self._residuals = link.impairments(*self.split(self._unit))
        else:
            forms, responses = link.coupling()
            self._residuals = np.concatenate([responses, link.Crx[None]])
        forwarded = G @ np.concatenate([self._residuals, inputs]) @ dagger(G)
        if self._flat:
            powers = np.concatenate(link.drives(forwarded), axis=-1)
        else:
            powers = np.einsum("pkij,nkji->nkp", np.concatenate([forms, link.Ctx[None]]), forwarded).real
        self._trip, self.first = powers[:size].T, powers[size:]
        if not self._flat:
            self._among_chains = self._trip[:-1, :, :-1].mean(1)

    @cached_property
    def gain(self) -> float:
        return _radius(self._trip) if self._flat else self._pooled_gain()

    def gain_or(self, least: float) -> float:
        """Return the gain, but no less than `least`. A lower one need not be found."""
        if not self._flat:
            alone = self._trip[-1, :, -1]
            if alone.max() < least and _radius(self._shared_trip(1 / (least - alone))) < least:
                return least
        return max(self.gain, least)

    def split(self, drives: Array) -> tuple[Array, Array, Array]:
        """Separate the powers as `CovarianceMap.drives` does."""
        transmitters = self._transmitters
        return drives[..., :transmitters], drives[..., transmitters:-1], drives[..., -1:]

    def chains(self, drives: Array) -> tuple[Array, Array]:
        """Return the settled power of each transmit chain before its distortion, and of each receive chain."""
        return self.split(drives if self._flat else drives[0])[:2]

    def settle(self, first: Array, scale: float = 1.0) -> Array:
        """Sum all trips, given the powers of the first, with √scale·G for G. Needs scale·gain < 1."""
        if self._flat:
            return _solve(self._unit - scale * self._trip, scale * first)
        own = 1 / (1 / scale - self._trip[-1, :, -1]) if scale else np.zeros(len(first))
        shared = (first[:, :-1].sum(0) + self._trip[:-1, :, -1].dot(own * first[:, -1])) / len(first)
        shared = _solve(self._unit[1:, 1:] - scale * self._shared_trip(own), scale * shared)
        errors = own * (first[:, -1] + self._trip[-1, :, :-1].dot(shared))
        drives = np.empty(first.shape)
        drives[:, :-1], drives[:, -1] = shared, errors
        return drives

    def residual(self, drives: Array) -> Array:
        """Return rr(M), the self-interference that is left after cancellation."""
        if self._flat:
            return drives.dot(self._residuals.reshape(len(drives), -1)).reshape(self._residuals.shape[1:])
        return np.einsum("kp,pkij->kij", drives, self._residuals)

    def _shared_trip(self, own: Array) -> Array:
        """Return the trip among the chains' powers. own: the sum of the trips that each sub-band's error makes."""
        trip = self._trip
        return self._among_chains + (trip[:-1, :, -1] * own).dot(trip[-1, :, :-1]) / len(own)

    def _pooled_gain(self) -> float:
        """The gain g is the radius of the shared trip at G/√g. That falls as g rises, so each try bounds g twice."""
        alone = self._trip[-1, :, -1]
        largest = float(alone.max())
        low = max(largest, 0.0)
        # No eigenvalue of a non-negative matrix exceeds its largest column sum.
        high = max(self._trip.sum((0, 1)).max(), 0.0)
        middle, last, tries = (low + high) / 2, None, 0
        while high > low * (1 + 1e-13) + 1e-200:
            radius, tries = _radius(self._shared_trip(1 / (middle - alone))), tries + 1
            low, high = (middle, min(high, radius)) if radius > middle else (max(low, radius), middle)
            # The secant finds it in a few tries, unless it lies next to a sub-band's own gain.
            excess, guess = radius - middle, radius
            if last and excess != last[1]:
                guess = middle - excess * (middle - last[0]) / (excess - last[1])
            last, usable = (middle, excess), tries < _SECANTS and low <= guess <= high and guess > largest
            middle = guess if usable else (low + high) / 2
        return float(high)


def _solve(matrix: Array, powers: Array) -> Array:
    """The nodes' units may lie so far apart that pivoting loses the small powers.

    Balancing and one correction keep them. Neither does so alone.
    """
    matrix, _, _, units, _ = dgebal(matrix, scale=1)
    powers = powers / units
    factors, pivots, solution, _ = dgesv(matrix, powers)
    return units * (solution + dgetrs(factors, pivots, powers - matrix.dot(solution))[0])


def _radius(matrix: Array) -> float:
    real, imaginary, *_ = dgeev(matrix, compute_vl=0, compute_vr=0)
    return max(np.hypot(real, imaginary).tolist())
