"""Synchronises to a test frame that has come through echoes, and finds their response."""

from dataclasses import replace

import numpy as np

from fdaf.arrays import Array
from fdaf.dsp.acquire import SyncOptions
from fdaf.dsp.probe import Probe
from fdaf.dsp.sync import Reception, follow
from fdaf.estimation.observation import Observation
from fdaf.estimation.response import Response, find_response, fit_response, pilots_for


def with_echoes(
    capture: Array, probe: Probe, options: SyncOptions, first: Reception
) -> tuple[Reception, Response]:
    """Return the probe's symbols and the link's response, given a first reception that took the link as flat.

    Echoes were noise to that one, and hid the small errors of carrier, clock and phase. It may also have locked to
    an echo. The timing that is returned is the one at which the link is closest to flat.
    """
    response = find_response(probe.frame, first.symbols, probe.symbols)
    if response.flat:
        return first, response
    frame, delay = probe.frame, response.main_delay() if options.timing else 0.0
    advance = np.exp(2j * np.pi * delay * frame.bins / frame.samples)
    template = frame.despread(frame.spread(response.applied(frame, probe.symbols)) * advance)[:, frame.known]
    lock = replace(first.lock, lag=first.lock.lag + delay)
    second = follow(capture, probe.pilots, options, lock, template=template)
    centred = find_response(frame, second.symbols, probe.symbols)
    # What the pilots leave of a delay is no echo, and a payload's frame will have as much of it.
    return (first, Response(response.terms[:1])) if centred.flat else (second, centred)


def observation_of(symbols: Array, probe: Probe, response: Response | None = None) -> Observation:
    """Return a test frame's signal, echoes included, and its error. response: if it has been found already."""
    response = response or find_response(probe.frame, symbols, probe.symbols)
    unknowns = len(response.terms) * len(probe.symbols)
    return Observation.of_fit(symbols, response.applied(probe.frame, probe.symbols), unknowns)


def from_pilots(symbols: Array, probe: Probe, count: int) -> tuple[Response, int]:
    """Return a response of `count` terms from a sounding's pilots, and how many symbols were used."""
    used = pilots_for(count, probe.antennas, probe.pilot_symbols, probe.frame)
    positions = np.concatenate([probe.frame.payload, probe.frame.known])[:used]
    return fit_response(probe.frame, symbols, probe.symbols, count, positions), used
