"""Splits what a link's model no longer explains into a moved channel, echoes, compression and phase noise.

The hypotheses are nested: each adds terms to the last, and stands if they explain more than chance would.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv, ndtri

from fdaf.arrays import Array
from fdaf.dsp.probe import Probe
from fdaf.estimation.channel import least_squares
from fdaf.estimation.fit_error import FitError
from fdaf.estimation.response import Response

ECHO_LAGS = (-2, -1, 1, 2, 3)  # symbols
FALSE_ALARM = 1e-3
"""The chance that one test of the diagnosis finds what is not there."""
CLEAR = float(-ndtri(FALSE_ALARM))  # standard deviations


def beyond_chance(terms: float) -> float:
    """Return the multiple of its mean that the power of so many complex Gaussian terms passes at that rate."""
    return float(gammainccinv(terms, FALSE_ALARM) / terms)


@dataclass(frozen=True)
class Changes:
    """Powers on one receive antenna. An effect that does not stand clear of chance is 0.

    signal: what the sounded channel should deliver. flat: a change of that channel.
    phase_noise: by how much the error across the signal's phase exceeds the error along it.
    shift: (M, N), the flat change itself, scaled so that its mean row power is a power; with its noise.
    """

    signal: float
    flat: float
    echoes: float
    compression: float
    phase_noise: float
    shift: Array | None = None


def find_changes(unexplained: Array, probe: Probe, response: Response, error: FitError) -> Changes:
    """unexplained: (M, n), a probe's received symbols less what was expected of a response with this error."""
    sent, frame = probe.symbols / probe.amplitude, probe.frame
    block = frame.modulate(sent)
    cubic = frame.demodulate(block * np.abs(block) ** 2)
    groups = [sent, cubic, np.vstack([np.roll(sent, lag, axis=1) for lag in ECHO_LAGS])]

    left, found = unexplained.astype(complex), []
    for stop in range(1, len(groups) + 1):
        regressors = np.vstack(groups[:stop])
        before, left = _power(left), left - least_squares(left, regressors) @ regressors
        found.append(before - _power(left))
    rest, count = _power(left), sent.shape[1]
    chance = [len(group) * rest / count for group in groups]
    chance[0] *= 1 + count * error.variance  # the sounding had an error of its own
    chance[2] *= 1 + count * error.variance * (not response.flat)
    flat, compression, echoes = (
        power - mean if power > mean * beyond_chance(len(group)) else 0.0
        for power, mean, group in zip(found, chance, groups, strict=True)
    )

    expected = response.applied(frame, probe.symbols)
    along = np.vecdot(expected.T, left.T) / (np.linalg.norm(expected, axis=0) + 1e-30)
    across, inline = np.mean(along.imag**2), np.mean(along.real**2)
    jitter = (across - inline) / len(expected) if across > inline * (1 + CLEAR * np.sqrt(4 / count)) else 0.0
    shift = least_squares(unexplained, sent)
    return Changes(_power(expected), float(flat), float(echoes), float(compression), float(jitter), shift)


def _power(symbols: Array) -> float:
    return float(np.mean(symbols.real**2 + symbols.imag**2))
