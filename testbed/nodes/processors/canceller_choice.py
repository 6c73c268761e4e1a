"""Chooses the relay's canceller from a test frame, and judges what it leaves."""

import numpy as np

from fdaf.dsp import canceller
from fdaf.dsp.canceller import Canceller, Structure
from fdaf.dsp.probe import Probe
from fdaf.dsp.waveform import OVERSAMPLING
from fdaf.estimation.fit_error import FitError
from fdaf.estimation.observation import Observation
from fdaf.estimation.response import Response, find_response
from testbed.net import messages

ONE_TAP = Structure()
MOVED = 12.0  # times what the canceller's own error would leave
MOST_MOVED_TERMS = 16


def choose(setup: messages.Prepare, sent: np.ndarray, received: np.ndarray, response: Response) -> Canceller:
    """Return the canceller for one aligned period, with the taps and terms that the setup leaves open chosen.

    response: of the same frame. Its series needs more than one term for each four taps, which bounds the search.
    """
    return canceller.select(
        sent,
        received,
        cyclic=True,
        taps=setup.taps,
        conjugate=setup.conjugate,
        polynomial_order=setup.polynomial_order,
        occupancy=1 / OVERSAMPLING,
        longest=12 + 4 * len(response.terms),
    )


def error_of(structure: Structure, sent: np.ndarray, probe: Probe) -> FitError:
    """Return the error of a canceller that is trained on a test frame. One tap is fitted to its L pilots alone."""
    if structure == ONE_TAP:
        return FitError.of_pilots(probe.pilot_symbols)
    return FitError.of_canceller(structure, sent)


def beyond(structure: Structure, sent: np.ndarray, left: np.ndarray, probe: Probe) -> Observation:
    """Return the error that no canceller of this structure could take out of the symbols that the trained one has left.

    The rest is the trained one's estimation error, which the model counts by itself.
    """
    again = canceller.fit(sent, probe.frame.modulate(left), structure, cyclic=True)
    return Observation.of_fit(
        left, probe.frame.demodulate(again.predict(sent, cyclic=True)), round(again.parameters)
    )


def moved_terms(left: np.ndarray, probe: Probe, error: FitError) -> int:
    """Return in how many terms a canceller with this error clearly misses, given the symbols that it has left."""
    missed = find_response(probe.frame, left, probe.symbols)
    seen = Observation.of_probe(left, probe, missed)
    chance = probe.antennas * (error.variance + len(missed.terms) / probe.frame.symbols)
    moved = np.trace(seen.signal).real > MOVED * chance * np.trace(seen.error).real
    return min(len(missed.terms), MOST_MOVED_TERMS) if moved else 0
