"""Open streams on simulated or emulated radios, for a test to take turn by turn."""

from contextlib import contextmanager

import numpy as np

from testbed.backend.lab import open_bench
from testbed.controller.streaming.cycle import Cycles
from testbed.controller.streaming.trial import judged
from testbed.custom.designer import Designer
from tests.lab import GOOD_LINK, SMALL

STREAM = "measurement.mode=stream"
QUICK = (STREAM, *SMALL, *GOOD_LINK, "calibration.powers_db=[0]", "measurement.diagnose=false")


@contextmanager
def cycles_of(settings, air=None):
    with Designer(settings.design) as designer, open_bench(settings, air) as bench:
        bench.begin_trial(0)
        cycles = Cycles.surveyed(bench, 0, None, designer)
        with cycles.streams.closed_afterwards():
            cycles.prepare(settings.design.methods)
            yield cycles


def result_of(cycles, turn=None):
    """Take a turn of the first method unless one is given, and return its result."""
    bench = cycles.streams.bench
    method = bench.settings.design.methods[0]
    return judged(bench, method, turn or cycles.turn(method), cycles.streams.take_tally(), False)[0]


def gap_db(result):
    assert result.measured, result.reason
    return abs(10 * np.log10(result.ratio))


def frame_errors(turn, frames):
    """Return the MSE of each scored frame over the prediction."""
    errors = np.abs(turn.got.estimates - turn.got.s) ** 2
    return [
        part.sum(axis=-2).mean() / turn.design.evaluation.mse for part in np.split(errors, frames, axis=-1)
    ]
