"""Keeps one design on the air and measures it again and again; sounds and redesigns when the gap opens."""

from dataclasses import dataclass, replace

import fdaf
from testbed.controller.bench import Bench
from testbed.controller.outcome import Outcome, Sounding
from testbed.controller.relaying import Relaying, push
from testbed.controller.scoring import predict, score, trial_file, unmeasured
from testbed.controller.trial import survey_lab
from testbed.custom.designer import Designer
from testbed.net.client import NodeLost
from testbed.net.messages import Renew
from testbed.records.calibration import Calibration
from testbed.records.trial import Arrays, Flag, Flagged, Result, Trial

WANDERING = 0.75  # the persistence from which channels wander off, and do not fade in place


@dataclass(frozen=True)
class _InUse:
    """tolerated: the measured MSEs that are no reason to design again, before the threshold widens them."""

    relaying: Relaying
    prediction: Result
    tolerated: tuple[float, float]


class Tracker:
    """Follows the first of the chosen methods. The transmitters stay on from one step to the next.

    A gap costs a sounding and a redesign. A failed step or a lost node costs a whole calibration, because the
    gains or the carriers may no longer fit.
    """

    def __init__(self, bench: Bench, calibration: Calibration | None, designer: Designer) -> None:
        self._bench, self._calibration, self._designer = bench, calibration, designer
        self._method = bench.settings.design.methods[0]
        self._sounding: Sounding | None = None
        self._in_use: _InUse | None = None
        self._stale = True
        self.symbols: dict[str, Arrays] = {}
        """Those of the last step that was measured, to be shown."""

    def step(self, number: int) -> Outcome:
        """Measure once. The arrays are returned only by the first step of each design."""
        self._bench.client.recordings.clear()
        try:
            trial, arrays = self._measure(number)
        except (Flagged, fdaf.ProblemError) as error:
            self._sounding = None
            self._bench.mute()
            failure = error if isinstance(error, Flagged) else Flagged(Flag.INFEASIBLE, str(error))
            trial, arrays = Trial(number, results=(unmeasured(Result(self._method), failure),)), {}
        except NodeLost:
            self._sounding = None
            raise
        digest = self._designer.digests().get(self._method, "")
        return replace(trial, results=(replace(trial.results[0], code_sha256=digest),)), arrays

    def _measure(self, number: int) -> Outcome:
        bench, redesign, retries = self._bench, self._stale or self._sounding is None, self._bench.retries
        surveyed = None
        if self._sounding is None:
            (bench.prepare if number else bench.begin_trial)(number)
            self._sounding = survey_lab(bench, number, self._calibration, self._designer, [self._method])
            self._in_use, surveyed = None, self._sounding.screening
        elif redesign:
            self._sounding = self._sounding.renewed(bench)
        sounding = replace(self._sounding, number=number)
        if redesign or self._in_use is None:
            self._in_use = self._redesign(sounding)

        relaying = self._in_use.relaying
        frames = relaying.collect(bench.settings.measurement.frames)
        # A sender that was lost during the last capture voids it.
        bench.ask(dict.fromkeys(bench.layout.nodes, Renew()))
        result = score(
            self._in_use.prediction, bench.settings, sounding.design_problem, relaying.design, frames
        )
        self._stale, screening = self._gap_is_open(result, *self._in_use.tolerated), bench.count_bursts()
        result = replace(
            relaying.sign(result),
            retries=bench.retries - retries,
            age_s=sounding.age_of(frames),
            screening=surveyed + screening if surveyed and screening else screening,
        )
        self.symbols[self._method] = {"C": relaying.design.C, "y": frames.y, "s": frames.s}
        arrays = {self._method: trial_file(sounding.problem, relaying.design, frames)} if redesign else {}
        return sounding.record((result,)), arrays

    def _redesign(self, sounding: Sounding) -> _InUse:
        last = self._in_use.relaying.design if self._in_use else None
        design = self._designer.design(sounding.problem, self._method, start=last)
        sounding.calibrated.check_links(design.scheme)
        relaying = push(
            self._bench, sounding.problem, design, sounding.schedule, sounding.calibrated.follow_terms
        )
        settings, design_problem, design = self._bench.settings, sounding.design_problem, relaying.design
        prediction = predict(settings, design_problem, design, sounding.number)
        expected = design.evaluation.mse
        tolerated = prediction.low or expected, prediction.high or expected
        if design_problem.ageing and design_problem.ageing.persistence > WANDERING:
            # Ageing widens the interval, but a new design wins this kind back. So only chance is tolerated.
            still = predict(settings, replace(design_problem, ageing=None), design, sounding.number)
            spread = (still.high / still.low) ** 0.5 if still.high and still.low else 1.0
            tolerated = min(still.low or expected, expected / spread), expected * spread
        return _InUse(relaying, prediction, tolerated)

    def _gap_is_open(self, result: Result, low: float, high: float) -> bool:
        threshold = self._bench.settings.tracking.threshold_db
        assert result.measured
        if threshold == "off":
            return False
        # Better than predicted also means that the channel has moved, and a new design would gain more.
        margin = 10 ** (threshold / 10)
        return not low / margin <= result.measured.mse <= high * margin
