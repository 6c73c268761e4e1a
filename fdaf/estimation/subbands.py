"""Chooses the number of sub-bands from the links' responses."""

from collections.abc import Mapping

import numpy as np

from fdaf.dsp.waveform import Frame
from fdaf.estimation.hardware import decibels
from fdaf.estimation.problem import LOOP, Ends
from fdaf.estimation.response import Response

NEGLIGIBLE_DB = -15.0  # against the noise and distortion, to which it then adds 0.14 dB


def choose_subbands(
    responses: Mapping[Ends, Response],
    hardware: Mapping[str, float],
    power_limits: Mapping[str, float],
    frame_symbols: int,
    most: int,
) -> tuple[int, str, bool]:
    """Return the fewest sub-bands, up to `most`, inside which every link is as good as flat.

    Also return the reason in words, and whether `most` was enough. The loop does not count: its canceller is a filter.
    """
    frequencies = Frame(frame_symbols).frequencies
    arriving = {
        ends: response.at(frequencies) * np.sqrt(power_limits[ends[0]] / response.terms[0].size)
        for ends, response in responses.items()
        if ends != LOOP
    }
    floors = {receiver: hardware[f"noise.{receiver}"] for _, receiver in arriving}
    for (sender, receiver), H in arriving.items():
        floors[receiver] += (hardware[f"kappa.{sender}"] + hardware[f"beta.{receiver}"]) * _power(H)
    arriving = {ends: H for ends, H in arriving.items() if not responses[ends].flat}
    if not arriving:
        return 1, "the sounding found no multipath between the nodes", True
    count = 1
    while True:
        levels = {ends: decibels(_variation(H, count) / floors[ends[1]]) for ends, H in arriving.items()}
        sender, receiver = worst = max(levels, key=levels.__getitem__)
        if (enough := levels[worst] <= NEGLIGIBLE_DB) or 2 * count > most:
            break
        count *= 2
    state = (
        f"the multipath inside a sub-band is at {levels[worst]:+.1f} dB against the noise and distortion "
        f"on the worst link, {sender} to {receiver}"
    )
    aim = (
        f"that is the fewest to reach {NEGLIGIBLE_DB:g} dB" if enough else f"the aim is {NEGLIGIBLE_DB:g} dB"
    )
    return count, f"{state}; {aim}", enough


def _power(H: np.ndarray) -> float:
    return float(np.vdot(H, H).real) / len(H)


def _variation(H: np.ndarray, count: int) -> float:
    return _power(H) - _power(H.reshape(count, -1, *H.shape[1:]).mean(1))
