"""Open streams on simulated or emulated radios, for a test to take turn by turn."""

from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from fdaf import Design
from testbed.backend.lab import open_bench
from testbed.controller.lab import Lab
from testbed.controller.scoring import Frames, predict
from testbed.controller.trial import Turn, scored, take_turn
from testbed.custom.designer import Designer
from tests.lab import GOOD_LINK, SMALL

STREAM = "measurement.mode=stream"
QUICK = (STREAM, *SMALL, *GOOD_LINK, "calibration.powers_db=[0]", "measurement.diagnose=false")


class Turns:
    """A calibrated lab, and its streams."""

    def __init__(self, lab):
        self.lab, self.streams = lab, lab.transport.streams

    def turn(self, method):
        """Return a design, and the frames that it has carried."""
        self.lab.sound()
        design = self.lab.apply(self.lab.design(method))
        return Carried(design, self.lab.collect())


class Carried(NamedTuple):
    design: Design
    got: Frames


@contextmanager
def cycles_of(settings, air=None):
    with Designer(settings.design) as designer, open_bench(settings, air) as bench:
        bench.begin_trial(0)
        lab = Lab(bench, designer)
        with lab.muted_afterwards():
            lab.calibrate(settings.design.methods)
            yield Turns(lab)


def result_of(cycles, turn=None):
    """Take a turn of the first method unless one is given, and return its result."""
    lab, settings = cycles.lab, cycles.lab.bench.settings
    if turn is None:
        return take_turn(lab, Turn(settings.design.methods[0], diagnosed=False), 0).result
    prediction = predict(settings, lab.sounding.design_problem, turn.design, 0)
    return lab.sign(scored(lab, prediction, turn.design, turn.got), lab.take_counts())


def gap_db(result):
    assert result.measured, result.reason
    return abs(10 * np.log10(result.ratio))


def frame_errors(turn, frames):
    """Return the MSE of each scored frame over the prediction."""
    errors = np.abs(turn.got.estimates - turn.got.s) ** 2
    return [
        part.sum(axis=-2).mean() / turn.design.evaluation.mse for part in np.split(errors, frames, axis=-1)
    ]
