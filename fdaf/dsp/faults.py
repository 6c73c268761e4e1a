"""Captures that must not be turned into a number."""

import numpy as np

FULL_SCALE = 0.999  # a 12-bit converter's top code is 0.9995
CLIPPED_SHARE = 1e-4  # of one antenna's I and Q values; this much clipping costs about −49 dB
DROPOUT = 16  # samples


class CaptureFault(Exception):
    """A capture that cannot be used. `kind` is the word that flags it in the results."""

    kind = "bad_capture"


class NoFrame(CaptureFault):
    """The sender's frame is not in the capture."""

    kind = "no_frame"


class Gap(CaptureFault):
    """Samples are missing inside the capture."""

    kind = "gap"


class Clipped(CaptureFault):
    """The converter ran out of range."""

    kind = "clipped"


class Burst(CaptureFault):
    """Another system was sending in every capture that was tried."""

    kind = "burst"


def rms_in_steps(capture: np.ndarray) -> float:
    """Return the rms of I on the first antenna, in the smallest step between two of its values."""
    values = np.unique(capture[0].real)
    return float(capture[0].real.std() / np.diff(values).min()) if len(values) > 1 else 0.0


def check_capture(capture: np.ndarray) -> None:
    """Raise if the raw samples (M, n), at full scale 1, are clipped, not finite, or drop out to zero."""
    parts = np.abs(np.ascontiguousarray(capture).view(np.float32))
    peak = parts.max()
    if not np.isfinite(peak):
        raise Gap("the capture holds values that are not finite")
    if peak >= FULL_SCALE and (share := (parts >= FULL_SCALE).mean(axis=1).max()) > CLIPPED_SHARE:
        raise Clipped(f"{100 * share:.2g} % of the samples are at full scale")
    # A quiet capture may round to zero for a while; a loud one cannot.
    silent = np.flatnonzero(capture[0] == 0)
    if peak > 0.02 and np.any(silent[DROPOUT - 1 :] - silent[: 1 - DROPOUT] == DROPOUT - 1):
        raise Gap("the capture drops out to zero")
