"""Keeps the nodes streaming, and sounds, designs and measures in every step."""

from dataclasses import replace

import fdaf
from fdaf.dsp.screen import Bursts
from testbed.controller.bench import Bench
from testbed.controller.outcome import Outcome
from testbed.controller.scoring import unmeasured
from testbed.controller.streaming.cycle import Cycles
from testbed.controller.streaming.trial import judged
from testbed.custom.designer import Designer
from testbed.records.calibration import Calibration
from testbed.records.trial import Flag, Flagged, Result, Screening, Trial

WHOLE_EVERY = 50  # steps; a design that is only followed never switches a stream on again


class StreamTracker:
    """Follows the first of the chosen methods. A failed step or a lost node costs a whole calibration."""

    def __init__(self, bench: Bench, calibration: Calibration | None, designer: Designer) -> None:
        self._bench, self._calibration, self._designer = bench, calibration, designer
        self._method = bench.settings.design.methods[0]
        self._cycles: Cycles | None = None

    def step(self, number: int) -> Outcome:
        """Measure once."""
        bench, cycles, self._cycles = self._bench, self._cycles, None
        bench.client.recordings.clear()
        try:
            trial, arrays = self._measure(number, cycles)
        except (Flagged, fdaf.ProblemError) as error:
            bench.mute(bench.layout.nodes)
            failure = error if isinstance(error, Flagged) else Flagged(Flag.INFEASIBLE, str(error))
            trial, arrays = Trial(number, results=(unmeasured(Result(self._method), failure),)), {}
        digest = self._designer.digests().get(self._method, "")
        return replace(trial, results=(replace(trial.results[0], code_sha256=digest),)), arrays

    def _measure(self, number: int, cycles: Cycles | None) -> Outcome:
        bench, method, retries = self._bench, self._method, self._bench.retries
        if cycles is None:
            (bench.prepare if number else bench.begin_trial)(number)
            cycles = Cycles.surveyed(bench, number, self._calibration, self._designer)
            cycles.prepare([method])
        turn = cycles.turn(method)
        if isinstance(turn.got, Flagged):
            raise turn.got
        turn = replace(turn, sounding=replace(turn.sounding, number=number))
        result, arrays = judged(bench, method, turn, cycles.streams.take_tally(), diagnosed=False)
        if cycles.sounding.screening:  # the calibration's captures count in the first step alone
            nothing = dict.fromkeys(bench.layout.receivers, Bursts(0, 0, 0.0))
            cycles.sounding = replace(cycles.sounding, screening=Screening(nothing))
        if number % WHOLE_EVERY == WHOLE_EVERY - 1:
            cycles.last[method] = self._designer.first_design(turn.sounding.problem, method)
        self._cycles = cycles
        return turn.sounding.record((replace(result, retries=bench.retries - retries),)), {method: arrays}
