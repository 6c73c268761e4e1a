"""How long passes from a sounding to the first scored frame. In a room that moves, it is the same for every method."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fdaf.dsp.waveform import frame_of
from fdaf.problem import Problem
from fdaf.result import Design
from fdaf.scheme import Scheme
from testbed.records.trial import Flag, Flagged
from testbed.settings import Settings

SETTLED = 0.003
"""The share of the relay's output that may still stem from how its loop was started, wherever there is time."""
# In a room that moves, time costs more. These are the shares to plan for, and to accept before a design gets more time
# than was planned. A start from silence is all wrong, and one at the predicted covariance only by the model's error.
FROM_SILENCE, FROM_PREDICTION = (0.01, 0.05), (0.2, 0.5)
TRAINING_SYMBOLS = 32  # for RxOpt, for each antenna in each sub-band; its C then loses about 3 %


@dataclass(frozen=True)
class Schedule:
    """What every method is given after its sounding: the time for its design, and this many unscored steps."""

    steps: int
    design_s: float = 0.0


def trips_for(design: Design, share: float = SETTLED) -> int:
    """Return how often the signal must go round the relay's loop, until only this share stems from its start."""
    if design.scheme is not Scheme.FULL_DUPLEX:
        return 0
    gain = design.evaluation.loop_gain
    return math.ceil(math.log(share) / math.log(gain)) if gain > 0 else 1


def fitting_trips(design: Design, fits: Callable[[int], bool], most: float) -> int:
    """Return the most trips that the schedule has time for, but so many that at most this share is left."""
    choices = range(trips_for(design), trips_for(design, most) - 1, -1)
    return next(filter(fits, choices), choices[-1])


def check_settles(settings: Settings, design: Design, steps: int) -> None:
    """Raise Flagged if a design needs more steps than it may have."""
    if steps > settings.measurement.max_settle_steps:
        raise Flagged(
            Flag.UNSETTLED,
            f"a loop gain of {design.evaluation.loop_gain:.4f} needs {steps} steps to settle; "
            "raise measurement.max_settle_steps",
        )


def training_frames(settings: Settings, problem: Problem) -> int:
    """Return on how many frames RxOpt's C is trained."""
    if problem.subbands == 1:
        return settings.measurement.frames
    each = frame_of(settings.waveform.frame_symbols, problem.subbands).payload.shape[-1]
    return max(
        settings.measurement.frames, math.ceil(TRAINING_SYMBOLS * max(problem.antennas_per_user) / each)
    )
