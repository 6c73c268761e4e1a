"""Follows an oscillator's wandering phase from noisy, evenly spaced observations."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

EVIDENCE = 6.0  # log-likelihood by which a wandering phase must beat a constant one
UNWRAP_BELOW = 0.05  # [rad²]; with more noise, unwrapping would slip


def track_phase(correlations: np.ndarray, variance: float, known_step: float = 0.0) -> np.ndarray:
    """Return the phase [rad] at each observation.

    correlations: (n,), each a positive multiple of exp(jφ), plus noise that gives φ this `variance`.
        Phase noise that is too fast to follow adds to that, and is told from the observations.
    known_step: the variance of a step, as a clearer frame has shown it. It stands unless this one shows more.

    φ is modelled as a random walk, whose step size is chosen by maximum likelihood; the result is the
    Wiener estimate. A random walk is white in the cosine basis, so all of it is done there. Where the
    observations show no wander, the result is one constant, and tracking adds no noise.
    """
    count = len(correlations)
    common = float(np.angle(correlations.sum()))
    centred = correlations * np.exp(-1j * common)
    if count < 4 or not variance > 0 or not centred.any():
        return np.full(count, common)
    phases = np.unwrap(np.angle(centred)) if variance < UNWRAP_BELOW else centred.imag / centred.real.mean()

    coefficients = fft.dct(phases, norm="ortho")
    step, variance = _likeliest_walk(coefficients, variance)
    if not (step := max(step, known_step / variance)):
        return np.full(count, common)
    coefficients[1:] *= 1 - 1 / (1 + step * _walk(count))
    return common + fft.idct(coefficients, norm="ortho")


def _walk(count: int) -> np.ndarray:
    """Return the power that a walk with unit steps has in each cosine but the constant one."""
    return 1 / (2 * np.sin(np.pi * np.arange(1, count) / (2 * count))) ** 2


@lru_cache(maxsize=16)
def walk_tables(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return that power; the steps that are tried; and for each, the noise's share of each cosine and their price."""
    steps = np.append(0.0, np.geomspace(1 / count**2, 1e6, 48))
    spread = 1 + steps[:, None] * _walk(count)
    return _walk(count), steps, 1 / spread, np.log(spread).sum(axis=1)


def _likeliest_walk(coefficients: np.ndarray, least: float) -> tuple[float, float]:
    """Return a step's variance over the noise's, 0 without clear evidence; and the noise's, `least` or more."""
    _, steps, shares, prices = walk_tables(len(coefficients))
    count, weighed = len(coefficients) - 1, shares @ coefficients[1:] ** 2
    variances = np.maximum(weighed / count, least)
    stated, free = (-(count * np.log(own) + weighed / own) / 2 for own in (least, variances))
    # More noise than is stated needs evidence of its own.
    variances = np.where(free - EVIDENCE > stated, variances, least)
    likelihood = np.maximum(free - EVIDENCE, stated) - prices / 2
    best = int(np.argmax(likelihood))
    best *= bool(likelihood[best] - likelihood[0] >= EVIDENCE)
    return float(steps[best]), float(variances[best])


@dataclass(frozen=True)
class PhaseNoise:
    """A phase's random walk, as `count` observations showed it. step, variance: of one step and of their noise."""

    step: float
    variance: float
    count: int

    @classmethod
    def of(cls, phases: np.ndarray, variance: float) -> "PhaseNoise":
        step, variance = _likeliest_walk(fft.dct(phases, norm="ortho"), variance)
        return cls(variance * step, variance, len(phases))

    def tracking_error(self, variance: float) -> float:
        """Return the mean square [rad²] that `track_phase` leaves of this known walk, at this noise."""
        walk = self.step * _walk(self.count)
        return float(variance + np.sum(walk / (1 + walk / variance))) / self.count


def phasor(phase: np.ndarray) -> np.ndarray:
    """Return exp(j·phase) as complex64, several times faster than the complex exponential."""
    wrapped = (phase - 2 * np.pi * np.rint(phase / (2 * np.pi))).astype(np.float32)
    result = np.empty(wrapped.shape, np.complex64)
    result.real, result.imag = np.cos(wrapped), np.sin(wrapped)
    return result
