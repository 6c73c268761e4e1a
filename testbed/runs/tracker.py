"""Keeps one design on the air and measures it again and again; sounds and redesigns when the gap opens."""

from dataclasses import dataclass, replace

import fdaf
from testbed.controller.bench import Bench
from testbed.controller.problem import problem_of
from testbed.controller.relaying import Relaying, push
from testbed.controller.scoring import predict, score, trial_file, unmeasured
from testbed.controller.sounding import sound
from testbed.controller.survey import Survey, survey
from testbed.controller.trial import Outcome
from testbed.custom.designer import Designer
from testbed.net.client import NodeLost
from testbed.net.messages import Renew
from testbed.records.calibration import Calibration
from testbed.records.trial import Flag, Flagged, Result, Subbands, Trial


@dataclass(frozen=True)
class _InUse:
    problem: fdaf.Problem
    subbands: Subbands
    relaying: Relaying
    prediction: Result


class Tracker:
    """Follows the first of the chosen methods. The transmitters stay on from one step to the next.

    A gap costs a sounding and a redesign. A failed step or a lost node costs a whole survey, because the
    gains or the carriers may no longer fit.
    """

    def __init__(self, bench: Bench, calibration: Calibration | None, designer: Designer) -> None:
        self._bench, self._calibration, self._designer = bench, calibration, designer
        self._method = bench.settings.design.methods[0]
        self._survey: Survey | None = None
        self._in_use: _InUse | None = None
        self._stale = True

    def step(self, number: int) -> Outcome:
        """Measure once. The arrays are returned only by the first step of each design."""
        self._bench.client.tapes.clear()
        try:
            trial, arrays = self._measure(number)
        except (Flagged, fdaf.ProblemError) as error:
            self._survey = None
            self._bench.mute()
            failure = error if isinstance(error, Flagged) else Flagged(Flag.INFEASIBLE, str(error))
            trial, arrays = Trial(number, results=(unmeasured(Result(self._method), failure),)), {}
        except NodeLost:
            self._survey = None
            raise
        digest = self._designer.digests().get(self._method, "")
        return replace(trial, results=(replace(trial.results[0], code_sha256=digest),)), arrays

    def _measure(self, number: int) -> Outcome:
        bench, redesign, retries = self._bench, self._stale or self._survey is None, self._bench.retries
        if self._survey is None:
            (bench.prepare if number else bench.begin_trial)(number)
            self._survey, self._in_use = survey(bench, self._calibration), None
            bench.surroundings.sounded()
        elif redesign:
            bench.mute()
            self._survey = replace(self._survey, channels=sound(bench))
        if redesign or self._in_use is None:
            self._in_use = self._redesign(self._survey, number)

        problem, relaying = self._in_use.problem, self._in_use.relaying
        frames = relaying.collect(bench.settings.measurement.frames)
        bench.ask(
            dict.fromkeys(bench.layout.nodes, Renew())
        )  # a sender lost during the last capture voids it
        result = relaying.sign(
            score(self._in_use.prediction, bench.settings, problem, relaying.design, frames)
        )
        self._stale = self._gap_is_open(result)
        arrays = {self._method: trial_file(problem, relaying.design, frames)} if redesign else {}
        result = replace(result, retries=bench.retries - retries)
        return replace(self._survey.record(number, self._in_use.subbands), results=(result,)), arrays

    def _redesign(self, found: Survey, number: int) -> _InUse:
        settings = self._bench.settings
        estimated, subbands = problem_of(found, settings)
        problem, before = estimated.problem, self._in_use
        last = before.relaying.design if before and before.subbands.count == subbands.count else None
        design = self._designer.design(problem, self._method, start=last)
        found.check_links(design.scheme)
        relaying = push(self._bench, problem, design)
        return _InUse(
            problem,
            subbands,
            relaying,
            predict(settings, estimated, relaying.design, found.hardware.fit, number),
        )

    def _gap_is_open(self, result: Result) -> bool:
        threshold = self._bench.settings.tracking.threshold_db
        assert result.measured
        assert result.predicted
        if threshold == "off":
            return False
        # Better than predicted also means that the channel has moved, and a new design would gain more.
        margin, expected = 10 ** (threshold / 10), result.predicted.mse
        return (
            not (result.low or expected) / margin <= result.measured.mse <= (result.high or expected) * margin
        )
