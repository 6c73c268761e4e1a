"""Measures from repeated soundings how far a link moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import gammainccinv

from fdaf.ageing import Movement
from fdaf.arrays import Array
from fdaf.dsp.waveform import BAND
from fdaf.estimation.channel import error_covariance
from fdaf.estimation.fit_error import FitError
from fdaf.estimation.response import Response, main_delay

FALSE_ALARM = 1e-4  # the chance that one still link seems to have moved
# Two series of different lengths differ by more than their noise, and so does compression between two test frames.
SLACK = 1.5


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One sounding of one link. H: (frequencies, M, N). noise: the mean square error of an entry."""

    H: Array
    noise: float
    terms: int

    @classmethod
    def of(
        cls, response: Response, error: FitError, power: float, hardware: tuple[float, float, float]
    ) -> "Snapshot":
        """power: of the transmitter, over all antennas. hardware: the link's κ, β and noise."""
        terms, M, N = response.terms.shape
        H = response.at(BAND)
        covariance = error_covariance(H, power / N, error.variance, *hardware)
        return cls(H, float(covariance.trace(0, -2, -1).real.mean()) / M, terms)


def _aligned(H: Array, reference: Array) -> Array:
    """Return H with the phase and the delay of the reference."""
    match = np.sum(reference.conj() * H, axis=(1, 2))
    turn = np.exp(2j * np.pi * main_delay(BAND, match) * BAND)
    return H * (turn * np.exp(-1j * np.angle(match @ turn)))[:, None, None]


def differences(snapshots: Sequence[Snapshot]) -> Array:
    """Return the changes (steps, frequencies, M, N) from each sounding to the next."""
    aligned = [snapshots[0].H]
    for snapshot in snapshots[1:]:
        aligned.append(_aligned(snapshot.H, aligned[-1]))
    return np.diff(aligned, axis=0)


def has_moved(first: Snapshot, second: Snapshot) -> bool:
    """Tell whether two soundings differ by clearly more than their errors."""
    # Transmit distortion is the same on all receive antennas, so only the columns are sure to err independently.
    shape = min(first.terms, second.terms) * first.H.shape[-1]
    chance = (first.noise + second.noise) * gammainccinv(shape, FALSE_ALARM) / shape
    return bool(np.mean(np.abs(differences([first, second])) ** 2) > SLACK * chance)


def movement_of(snapshots: Sequence[Snapshot], persistence: float) -> Movement:
    """Return the movement between soundings that each followed the last by the age."""
    changes = differences(snapshots)
    steps, _, M, N = changes.shape
    whole, flat = (float(np.mean(np.abs(part) ** 2)) for part in (changes, changes.mean(1)))
    noise = float(np.mean([first.noise + second.noise for first, second in pairwise(snapshots)]))
    bands = max(1, round(whole / (flat + 1e-300))) if whole > 2 * noise else 1
    # Neighbouring steps share a sounding, and so tell less than independent ones would.
    freedom = steps * (2 * bands * M * N - 1) / (1 + 2 * (1 - persistence) ** 2 * (steps - 1) / steps)
    return Movement(max(whole - noise, 0.0), noise, freedom, bands)


def persistence_of(links: Sequence[Sequence[Snapshot]], highest: float = 1.0) -> float:
    """Return the share of a change that stays: 1 for links that wander off, and a half for those that fade in place.

    A link that fades in place comes back, so that each step correlates by −1/2 with the next. One that is sounded
    many times in a fade goes on as it went, and reaches 2 if `highest` lets it.
    """
    correlations = []
    for changes in map(differences, links):
        if len(changes) > 1 and changes.any():
            products = np.mean(changes[1:] * changes[:-1].conj()).real
            correlations.append(products / np.mean(np.abs(changes) ** 2))
    return float(np.clip(1 + np.mean(correlations), 0.5, highest)) if correlations else 0.75


def over_time(movement: Movement, ratio: float, persistence: float) -> Movement:
    """Return the movement over this many times the soundings' spacing. Twice the time gives 2·persistence the power."""
    scale = ratio ** np.log2(2 * persistence)
    return replace(movement, power=float(scale * movement.power), noise=float(scale * movement.noise))
