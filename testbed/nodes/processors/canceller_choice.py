"""Chooses the relay's canceller from a test frame, and judges what it leaves."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from fdaf.dsp import canceller
from fdaf.dsp.canceller import Canceller, Structure
from fdaf.dsp.compression import shows_compression
from fdaf.dsp.probe import Probe
from fdaf.dsp.waveform import OVERSAMPLING
from fdaf.estimation.observation import Observation
from fdaf.estimation.response import find_response
from testbed.net import messages

ONE_TAP = Structure()
MOVED = 12.0  # times what the canceller's own error would leave
MOST_MOVED_TERMS = 16


def choose(setup: messages.Prepare, sent: np.ndarray, received: np.ndarray, fewest_taps: int) -> Canceller:
    """Return the canceller for one aligned period, with the taps and terms that the setup leaves open chosen."""
    if fewest_taps > 1 and setup.conjugate is None:
        # A long filter's price would hide an image, which no null takes out. So a free one decides on that.
        setup = structs.replace(setup, conjugate=choose(setup, sent, received, 1).structure.conjugate)
    trained = canceller.select(
        sent,
        received,
        cyclic=True,
        taps=setup.taps,
        conjugate=setup.conjugate,
        polynomial_order=setup.polynomial_order,
        occupancy=1 / OVERSAMPLING,
        fewest_taps=fewest_taps,
    )
    linear = setup.polynomial_order is None and trained.structure.polynomial_order == 1
    if linear and shows_compression(trained, sent, received, 1 / OVERSAMPLING):
        return canceller.fit(sent, received, replace(trained.structure, polynomial_order=3), cyclic=True)
    return trained


def equivalent_pilots(trained: Canceller, probe: Probe) -> float:
    """Return the number of pilots that would leave a flat canceller with the same error."""
    if trained.structure == ONE_TAP:
        return probe.pilot_symbols
    parameters, terms = trained.parameters, trained.structure.terms
    if 3 in terms:
        # The relay mostly sends below the power of its training, where the cubic term's error counts twice.
        parameters *= 1 + 1 / len(terms)
    return round(probe.frame.symbols * probe.antennas / parameters)


def beyond(structure: Structure, sent: np.ndarray, left: np.ndarray, probe: Probe) -> Observation:
    """Return the error that no canceller of this structure could take out of the symbols that the trained one has left.

    The rest is the trained one's estimation error, which the model counts by itself.
    """
    again = canceller.fit(sent, probe.frame.modulate(left), structure, cyclic=True)
    return Observation.of_fit(
        left, probe.frame.demodulate(again.predict(sent, cyclic=True)), round(again.parameters)
    )


def leak(left: np.ndarray, probe: Probe) -> float:
    """Return the power of the echoes in the symbols that a canceller has left, over that of the rest."""
    response = find_response(probe.frame, left, probe.symbols)
    seen = Observation.of_probe(left, probe, response)
    return response.echo_share * float(np.trace(seen.signal).real / (np.trace(seen.error).real + 1e-300))


def moved_terms(left: np.ndarray, probe: Probe, pilots: float) -> int:
    """Return in how many terms a canceller from this many pilots clearly misses, given the symbols that it has left."""
    missed = find_response(probe.frame, left, probe.symbols)
    seen = Observation.of_probe(left, probe, missed)
    chance = probe.antennas * (1 / pilots + len(missed.terms) / probe.frame.symbols)
    moved = np.trace(seen.signal).real > MOVED * chance * np.trace(seen.error).real
    return min(len(missed.terms), MOST_MOVED_TERMS) if moved else 0
