"""Takes a capture again while another system's bursts hit it, and keeps count."""

import math
from collections import deque
from collections.abc import Callable
from statistics import fmean

import numpy as np

from fdaf.dsp import screen
from fdaf.dsp.faults import Burst
from fdaf.dsp.screen import Bursts, Look
from fdaf.estimation.hardware import decibels
from testbed.net import messages
from testbed.radios.base import Radio

ATTEMPTS = 8
LISTENING_SAMPLES, MOST_LISTENING = 1 << 16, 12
LOUDER = 3.0  # than earlier captures allow, for a burst that fills a whole capture
# Our own distortion repeats with the block, and a steady interferer is no burst: both give the same again and again.
STEADY_CAPTURES, STEADY_SPREAD, STEADY_CONTRAST = 3, 1.1, 10.0
HIT = 1.1  # by which a suspect capture must exceed the one that took its place, to count as hit


class Screen:
    """The interference detector for captures. It remembers the clean ones of one trial."""

    def __init__(self) -> None:
        self._captures = 0
        self._powers: list[float] = []
        self._clean: deque[Look] = deque(maxlen=64)

    def forget(self) -> None:
        """Drop what earlier captures showed, since the gain or the band has changed."""
        self._clean.clear()

    def take_count(self) -> Bursts:
        """Return the count, and start it again."""
        count = Bursts(self._captures, len(self._powers), fmean(self._powers or [0.0]))
        self._captures, self._powers = 0, []
        return count

    def clean_capture(
        self, capture: Callable[[], np.ndarray], offset: float, full_scale: float
    ) -> np.ndarray:
        """Return the first capture without a burst, or raise Burst.

        offset: as `screen.powers` takes it. full_scale: the radio's, in the unit that bursts are counted in.
        """
        suspects: list[Look] = []
        for _ in range(ATTEMPTS):
            samples = capture()
            if offset > screen.WIDEST_OFFSET or not np.isfinite(samples).all():
                return samples
            self._captures += 1
            seen = screen.look(samples, offset)
            allowed = [earlier for earlier in self._clean if _allows(earlier, seen)]
            if (not seen.uneven and len(allowed) == len(self._clean)) or _steady([*suspects, seen]):
                self._clean = deque([*allowed, seen], self._clean.maxlen)
                hit = [one for one in suspects if one.empty > HIT * seen.empty]
                self._powers += [full_scale * (one.loudest - seen.empty) for one in hit]
                return samples
            suspects.append(seen)
        quietest = min(one.quietest for one in (*suspects, *self._clean))
        self._powers += [full_scale * (one.loudest - quietest) for one in suspects]
        raise Burst(
            f"bursts hit {ATTEMPTS} captures in a row, {decibels(suspects[-1].loudest / quietest):.0f} dB above the "
            "noise floor. `testbed doctor` names a quieter frequency; or raise measurement.retries"
        )


def occupancy(radio: Radio, samples: float) -> messages.Occupancy:
    """Listen to about this many samples, with our own transmitters silent."""
    captures = min(math.ceil(samples / LISTENING_SAMPLES), MOST_LISTENING)
    return messages.Occupancy(*screen.occupancy(radio.capture(LISTENING_SAMPLES) for _ in range(captures)))


def _allows(earlier: Look, seen: Look) -> bool:
    """Noise stays as it is, and distortion grows with the signal."""
    return seen.empty < LOUDER * earlier.empty * max(1, seen.signal / (earlier.signal + 1e-300))


def _steady(looks: list[Look]) -> bool:
    last = looks[-STEADY_CAPTURES:]
    levels = [one.empty for one in last]
    return (
        len(last) == STEADY_CAPTURES
        and max(levels) < STEADY_SPREAD * min(levels)
        and all(one.loudest < STEADY_CONTRAST * one.quietest for one in last)
    )
