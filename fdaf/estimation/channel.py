"""Least-squares channels, and the covariance of their error."""

import numpy as np
from scipy.special import digamma

from fdaf.arrays import Array, band_mean, dagger, diagonal


def least_squares(received: Array, sent: Array) -> Array:
    """Return the H (M, N) that minimises ‖received − H·sent‖², for received (M, n) and sent (N, n)."""
    sent = sent.astype(complex)
    return dagger(np.linalg.solve(sent @ dagger(sent), sent @ dagger(received)))


def covariance(symbols: Array) -> Array:
    """Return the mean of yyᴴ over the columns of symbols (..., M, n)."""
    symbols = symbols.astype(complex)
    return symbols @ dagger(symbols) / symbols.shape[-1]


def covariance_for_rate(errors: Array, streams: int) -> Array:
    """Return the covariance of errors (..., d, n), for the log determinants of blocks of this many streams.

    A sub-band has so few symbols that those would be too low on average, so they are corrected as for Gaussian errors.
    Where the symbols are fewer than the streams, neighbouring sub-bands are taken together.
    """
    if errors.ndim == 2:
        return covariance(errors)
    while errors.shape[-1] < streams:
        errors = np.concatenate([errors[::2], errors[1::2]], axis=-1)
    count = errors.shape[-1]
    return covariance(errors) * count / np.exp(digamma(count - np.arange(streams)).mean())


def received_covariance(received: Array, sent: Array, B: Array) -> Array:
    """Return E[yyᴴ] from training symbols y (M, n) and s (d, n), for an equaliser that assumes y = Bs + rest.

    The rest is measured, and BBᴴ added to it. The plain mean of yyᴴ would hold the signal's own sampling
    error, and at a high SNR an equaliser made from it suppresses the signal along with that error.
    """
    return B @ dagger(B) + covariance(received - B @ sent)


def disturbance(signal: Array, kappa: float, beta: float, noise: float) -> Array:
    """Return the covariance of the error vectors when independent antennas arrive with covariance `signal`.

    signal: (M, M), or one for each sub-band.
    """
    arriving = band_mean(diagonal(signal), 1)
    return kappa * signal + np.diag(noise + beta * ((1 + kappa) * arriving + noise))


def error_covariance(
    H: Array, power: float, variance: float | Array, kappa: float, beta: float, noise: float
) -> Array:
    """Return Crx (..., M, M) of a fit at this `power` on each antenna. Ctx is the identity.

    variance: of its error at a signal-to-noise ratio of 1, which is 1/L for L orthogonal pilots.
    """
    return (
        disturbance(power * H @ dagger(H), kappa, beta, noise)
        * (np.asarray(variance) / power)[..., None, None]
    )
