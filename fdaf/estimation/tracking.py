"""Follows a channel through a frame's pilots. The payload is never looked at."""

from dataclasses import replace

import numpy as np

from fdaf.arrays import Array, dagger
from fdaf.bit_errors import decision_gains
from fdaf.dsp.detect import whitener
from fdaf.dsp.waveform import Frame
from fdaf.errors import UnstableDesign
from fdaf.estimation.channel import covariance
from fdaf.estimation.response import polynomials
from fdaf.model import in_scheme
from fdaf.problem import Problem
from fdaf.result import Design

MOST_TERMS = 32
EVIDENCE = 10.0  # the log-likelihood that a change must gain beyond twice its parameters
UNSENT = 1e-2  # a direction with less than this of the strongest's amplitude counts as not sent


def channel_change(frame: Frame, unexplained: Array, sent: Array) -> Array:
    """Return the change (..., M, N) of each sub-band's channel, which is zero unless it stands clear of the noise.

    unexplained: (M, known positions), the pilots as received less those expected. sent: (N, known positions).
    """
    K, (M, count), N = frame.subbands, unexplained.shape, len(sent)
    most = min(K, MOST_TERMS, count // (8 * N))
    basis = polynomials(frame.frequencies.reshape(K, -1).mean(1), most)
    where = frame.subband[frame.known] if K > 1 else np.zeros(count, int)
    best, change = EVIDENCE, np.zeros((K, M, N), complex)
    whitening = whitener(covariance(unexplained))
    for terms in sorted({min(most, 1 << power) for power in range(most.bit_length() + 1)}):
        regressors = (basis[:terms, None, where] * sent).reshape(-1, count)
        weights = dagger(np.linalg.lstsq(dagger(regressors), dagger(unexplained), rcond=UNSENT)[0])
        left = covariance(whitening @ (unexplained - weights @ regressors))
        evidence = -count * np.linalg.slogdet(left + 1e-7 * np.eye(M))[1] - 2 * weights.size
        if evidence > best:
            best, change = evidence, np.einsum("pk,mpn->kmn", basis[:terms], weights.reshape(M, terms, N))
        elif terms > 2:
            break
    return change if K > 1 else change[0]


def tracked_equalizer(problem: Problem, design: Design, changes: dict[str, Array]) -> Array:
    """Return the best C for the design's F and G, once links such as "sr" have changed by this much."""
    channels = {f"H_{link}": getattr(problem, f"H_{link}") + change for link, change in changes.items()}
    try:
        return in_scheme(replace(problem, **channels), design.scheme, design.F, design.G).C
    except UnstableDesign:
        return design.C


def in_phase(design: Design, made_for: Problem, now: Problem) -> Array:
    """Return the design's C for a later sounding of the same links, which has another common phase and delay."""
    turn = np.angle(decision_gains(now, design) / decision_gains(made_for, design))
    return design.C * np.exp(1j * turn)[..., None, :]
