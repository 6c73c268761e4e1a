"""The error vectors of one test frame, reduced to what the distortion fit needs."""

from dataclasses import dataclass

import numpy as np

from fdaf.arrays import Array
from fdaf.dsp.probe import Probe
from fdaf.estimation.channel import covariance, least_squares
from fdaf.estimation.response import Response, find_response


@dataclass(frozen=True, eq=False)
class Observation:
    """signal, error: the covariances (M, M) of what was meant to arrive, and of all the rest.

    symbols: how many independent error vectors stand behind `error`.
    """

    signal: Array
    error: Array
    symbols: int

    @classmethod
    def of_silence(cls, received: Array) -> "Observation":
        return cls(np.zeros((len(received),) * 2, complex), covariance(received), received.shape[1])

    @classmethod
    def of_frame(cls, received: Array, sent: Array) -> "Observation":
        """received: (M, n), over a flat link. sent: (N, n)."""
        return cls.of_fit(received, least_squares(received, sent) @ sent, len(sent))

    @classmethod
    def of_probe(cls, received: Array, probe: Probe, response: Response | None = None) -> "Observation":
        """received: (M, n), over a link that may have echoes. response: if it has been found already."""
        response = response or find_response(probe.frame, received, probe.symbols)
        unknowns = len(response.terms) * len(probe.symbols)
        return cls.of_fit(received, response.applied(probe.frame, probe.symbols), unknowns)

    @classmethod
    def of_fit(cls, received: Array, fitted: Array, unknowns: int) -> "Observation":
        """fitted: what a model with this many `unknowns` for each antenna makes of `received`, echoes included."""
        count = received.shape[1] - unknowns
        return cls(covariance(fitted), covariance(received - fitted) * received.shape[1] / count, count)


@dataclass(frozen=True, eq=False)
class SweepPoint:
    """An observation at a receiver. `sender` is None in silence; `power_db` is against its power limit.

    idle: all of the relay's antennas send, each at `power_db`, and so faintly that its noise floor shows.
    """

    sender: str | None
    receiver: str
    power_db: float
    observation: Observation
    idle: bool = False
