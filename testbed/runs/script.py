"""The steps of a run, one call at a time, for a user's own script."""

import itertools
from dataclasses import replace
from functools import partial

import fdaf
from fdaf.admission import admit
from fdaf.methods import METHODS, check_own_name
from testbed.controller import trial as steps
from testbed.errors import InputError, TestbedError
from testbed.net.client import NodeLost
from testbed.records import table
from testbed.records.trial import Result
from testbed.runs.session import Session

STAND_IN = "direct"  # for the designs to come, when the schedule of a room that moves is made


class Script:
    """Each sounding begins a trial. Each measurement adds a result to it, and is saved at once."""

    def __init__(self, session: Session) -> None:
        self._session, self._numbers = session, itertools.count()
        self._sounding: steps.Sounding | None = None
        self._results: tuple[Result, ...] = ()

    def sound(self) -> fdaf.Problem:
        bench, self._sounding, self._results = self._session.bench, None, ()
        calibration, designer = self._session.folder.info.calibration, self._session.designer
        sound = partial(steps.sound_lab, bench, next(self._numbers), calibration, designer, [STAND_IN])
        self._sounding = bench.despite_losses(sound)
        return self._sounding.problem

    def measure(self, design: fdaf.Design | str) -> table.Row:
        bench, sounding = self._session.bench, self._sounding
        if sounding is None:
            raise InputError("there are no channel estimates to measure with; call lab.sound() first")
        try:
            if isinstance(design, str):
                result, arrays = steps.measure_method(bench, sounding, self._session.designer, design)
            else:
                design = _admitted(sounding.problem, design)
                result, arrays = steps.measure(bench, sounding, design)
        except NodeLost as loss:
            self._sounding = None
            raise TestbedError(f"{loss}. The estimates are void; call lab.sound() again") from None
        bench.surroundings.check_unbroken()
        result = replace(result, method=self._unused_name(result.method), turn=len(self._results))
        trial = sounding.record((*self._results, result))
        self._session.keep(trial, {result.method: arrays})
        self._results = trial.results
        return table.rows(trial, len(bench.layout.destinations))[-1]

    def _unused_name(self, method: str) -> str:
        """A trial's files go by the method's name, on file systems that ignore case too."""
        taken = {result.method.lower() for result in self._results}
        names = (f"{method}-{count}" if count > 1 else method for count in itertools.count(1))
        return next(name for name in names if name.lower() not in taken)


def _admitted(problem: fdaf.Problem, design: fdaf.Design) -> fdaf.Design:
    """The design may have been made for another problem, so it is checked and predicted for this one."""
    if not isinstance(design, fdaf.Design):
        raise InputError(
            f"lab.measure takes a Design or a method's name, not {type(design).__name__}; "
            "make one with fdaf.Design.of(problem, F, G)"
        )
    if design.method not in METHODS:
        check_own_name(design.method)
    F, G, evaluation, scaled = admit(problem, design.scheme, design.F, design.G, design.C)
    scaled = ", then ".join(filter(None, (design.scaled, scaled)))
    return replace(design, F=F, G=G, C=evaluation.C, evaluation=evaluation, scaled=scaled)
