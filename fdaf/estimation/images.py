"""IQ imbalance: a mixer makes x + a·conj(x) of a signal x, with an a for each chain.

The image comes from the mirror frequency, and at a fixed phase on each chain. So it is neither white nor independent
between chains, and no κ or β describes it. Each node takes its own images out instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from fdaf.arrays import Array, dagger, identity
from fdaf.dsp.detect import whitener
from fdaf.dsp.phase import phasor
from fdaf.dsp.probe import Probe
from fdaf.estimation.channel import covariance
from fdaf.estimation.response import Response

LARGEST = 0.1  # no more is corrected, so that a correction adds at most 1 % to the power
PRIOR = 10 ** (-30 / 10)  # the |a|² that is expected of a chain that no link shows
FALSE_ALARM = 1e-4  # the chance that perfect mixers are corrected


@dataclass(frozen=True, eq=False)
class ImageEquations:
    """The normal equations of one test frame, for the a of its N transmit chains and then of its M receive chains."""

    information: Array
    score: Array

    @classmethod
    def of(
        cls, probe: Probe, response: Response, symbols: Array, mirrored: Array, offset: float
    ) -> "ImageEquations":
        """symbols: (M, n), with the link's response. mirrored: the same of the conjugate samples.

        The carrier offset [cycles per sample] turns the two kinds of image against each other. That
        tells them apart on one antenna too.
        """
        frame, N, M = probe.frame, probe.antennas, len(symbols)
        errors = symbols - (fitted := response.applied(frame, probe.symbols))
        sent = frame.demodulate(probe.block.conj())
        regressors = np.zeros((N + M, *symbols.shape), complex)
        for row, antenna in enumerate(probe.active):
            regressors[antenna] = response.applied(
                frame, np.outer(identity(probe.streams)[row], sent[antenna])
            )
        # The mirrored samples hold the errors too, so they give only the phase of the fitted signal's image.
        image = frame.demodulate(
            frame.modulate(fitted).conj() * phasor(-4 * np.pi * offset * np.arange(frame.samples))
        )
        regressors[N + np.arange(M), np.arange(M)] = image * np.exp(1j * np.angle(np.vdot(image, mirrored)))
        whitening = whitener(covariance(errors))
        rows = (whitening @ regressors).reshape(N + M, -1)
        return cls(rows.conj() @ rows.T, rows.conj() @ (whitening @ errors).ravel())


def find_images(
    links: Mapping[tuple[str, str], ImageEquations], antennas: Mapping[str, int]
) -> dict[str, Array]:
    """Return each node's a as (2, antennas), for its transmitter and its receiver; nothing unless they stand clear.

    links: by (transmitter, receiver).
    """
    ends = np.cumsum([2 * count for count in antennas.values()])
    places = {
        name: np.arange(end - 2 * count, end).reshape(2, count)
        for (name, count), end in zip(antennas.items(), ends, strict=True)
    }
    information, score = identity(ends[-1]).astype(complex) / PRIOR, np.zeros(ends[-1], complex)
    for (sender, receiver), equations in links.items():
        own = np.concatenate([places[sender][0], places[receiver][1]])
        information[np.ix_(own, own)] += (equations.information + dagger(equations.information)) / 2
        score[own] += equations.score
    images = np.linalg.solve(information, score)
    if not np.vdot(score, images).real > gammainccinv(max(np.count_nonzero(score), 1), FALSE_ALARM):
        return {}
    images *= LARGEST / np.maximum(np.abs(images), LARGEST)
    return {name: images[own] for name, own in places.items()}


def without_images(samples: Array, images: Array) -> Array:
    """Return samples (chains, n) for a mixer with these a, or from it, so that no image is left."""
    mirrored = samples.conj()
    mirrored *= -images[:, None].astype(np.complex64)
    mirrored += samples
    return mirrored
