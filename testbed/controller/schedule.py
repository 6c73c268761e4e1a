"""How long passes from a sounding to the first scored frame. In a room that moves, it is the same for every method."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fdaf.dsp.waveform import frame_of
from fdaf.problem import Problem
from fdaf.result import Design
from fdaf.scheme import Scheme
from testbed.controller.bench import Bench
from testbed.net.messages import MeasureLevel
from testbed.records.trial import Flag, Flagged
from testbed.settings import Settings

# The share of what the loop adds in its steady state that may still be missing: in a still room; as planned for a
# room that moves, where time costs more; and at most, before a design gets more steps than were planned.
SETTLED, SETTLED_AS_PLANNED, SETTLED_AT_LEAST = 0.003, 0.01, 0.05
TRAINING_SYMBOLS = 32  # for RxOpt, for each antenna in each sub-band; its C then loses about 3 %


def settle_steps(design: Design, missing: float = SETTLED) -> int:
    """Return how many blocks to discard. The relay starts silent, and each trip round the loop takes one."""
    if design.scheme is not Scheme.FULL_DUPLEX:
        return 0
    gain = design.evaluation.loop_gain
    return 1 + math.ceil(math.log(missing) / math.log(gain)) if gain > 0 else 2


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


def _steps_ahead(settings: Settings, problem: Problem, design: Design, settling: int) -> int:
    """Return how many steps pass before the one in which the destinations receive the first scored frame."""
    slots = design.scheme.slots
    training = settling + slots * training_frames(settings, problem) if design.trains_equalizer else 0
    return training + settling + slots - 1


@dataclass(frozen=True)
class Schedule:
    """What every method is given after its sounding: the time for its design, and then this many unscored steps."""

    steps: int
    design_s: float = 0.0

    def split(self, settings: Settings, problem: Problem, design: Design) -> tuple[int, int]:
        """Return how many steps to wait before the design is pushed, and how many it settles for."""
        choices = range(settle_steps(design), settle_steps(design, SETTLED_AT_LEAST) - 1, -1)
        spare = {
            settling: self.steps - _steps_ahead(settings, problem, design, settling) for settling in choices
        }
        settling = next((settling for settling in choices if spare[settling] >= 0), choices[-1])
        return max(spare[settling], 0), settling


def dry_run(
    settings: Settings, problem: Problem, designers: Sequence[Callable[[Problem], Design]]
) -> Schedule:
    """Design once with each method, and return the schedule that the slowest needs."""
    steps, seconds = 0, 0.0
    for designer in designers:
        with contextlib.suppress(Flagged):  # the method's own turn will report that
            began = time.monotonic()
            design = designer(problem)
            seconds = max(seconds, time.monotonic() - began)
            if (
                settling := settle_steps(design, SETTLED_AS_PLANNED)
            ) <= settings.measurement.max_settle_steps:
                steps = max(steps, _steps_ahead(settings, problem, design, settling))
    return Schedule(steps, seconds)


def wait(bench: Bench, steps: int) -> None:
    """Let the time of this many steps pass, with the radios as busy as they are while relaying."""
    for _ in range(steps):
        bench.send_probes()
        bench.ask(dict.fromkeys(bench.layout.receivers, MeasureLevel()))
