"""The guard against a relay whose output grows round its loop."""

import numpy as np

from fdaf.dsp.faults import CaptureFault

RUNAWAY = 2.0  # times the power limit; a sound design stays near 1, give or take its estimation error
PEAK = 20.0  # times the limit and the antenna's own mean; a Gaussian sample passes that twice in a billion


class Runaway(CaptureFault):
    """The relay's output has grown past its limit, and was stopped."""

    kind = "runaway"


def check_mean(chain_power: np.ndarray, limit: float) -> None:
    """Raise Runaway if a payload with these powers on the antennas must not be sent."""
    if not (power := sum(chain_power.tolist())) <= RUNAWAY * limit:
        raise _stopped(f"output ran away to {power / limit:.3g} times its limit")


def check_peaks(peaks: np.ndarray, chain_power: np.ndarray, limit: float) -> None:
    """Likewise. Compression grows with the cube of a peak, so single peaks can run away while the mean still holds."""
    if np.any(peaks > PEAK * np.maximum(chain_power, limit)):
        raise _stopped(f"peaks ran away to {peaks.max() / limit:.3g} times its power limit")


def _stopped(what: str) -> Runaway:
    return Runaway(
        f"the relay's {what}, and it was stopped. "
        "Its loop is worse than the design assumed: calibrate again, use an aware method, or add isolation"
    )
