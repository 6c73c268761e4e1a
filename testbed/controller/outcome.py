"""What a trial is made of in either mode: its sounding, the order of its methods, and the result of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import fdaf
from testbed.controller.ageing import AgeingFailed
from testbed.controller.bench import Bench
from testbed.controller.calibration import Calibrated
from testbed.controller.diagnosis import diagnose
from testbed.controller.problem import DesignProblem, problem_of
from testbed.controller.schedule import Schedule
from testbed.controller.scoring import Frames, explained, predict, score, trial_file, unmeasured
from testbed.controller.sounding import sound
from testbed.records.trial import Ageing, Arrays, Flag, Flagged, Result, Screening, Trial

Outcome = tuple[Trial, dict[str, Arrays]]
"""A trial's record, and each method's arrays."""
NEVER_SENT = (Flag.UNSETTLED, Flag.NO_LINK, Flag.INVALID_DESIGN)


class Designs(Protocol):
    """A `Designer`, or a record that stands in for one."""

    def design(self, problem: fdaf.Problem, method: str) -> fdaf.Design: ...

    def first_design(self, problem: fdaf.Problem, method: str) -> fdaf.Design | None: ...

    def next_design(self, problem: fdaf.Problem, method: str, last: fdaf.Design | None) -> fdaf.Design: ...

    def digests(self) -> dict[str, str]: ...


@dataclass(frozen=True)
class Sounding:
    """What a trial knows before a design. retries, screening: of the captures that it took.

    schedule: None in a still room.
    """

    number: int
    calibrated: Calibrated
    design_problem: DesignProblem
    schedule: Schedule | None
    retries: int = 0
    screening: Screening | None = None

    @property
    def problem(self) -> fdaf.Problem:
        return self.design_problem.estimated.problem

    def record(self, results: tuple[Result, ...]) -> Trial:
        return replace(self.calibrated.record(self.number, self.design_problem.subbands), results=results)

    def age_of(self, frames: Frames) -> float:
        return round(frames.time_s - self.calibrated.channels.time_s, 9)

    def renewed(self, bench: Bench) -> "Sounding":
        """Sound the channels again, and keep all else."""
        with bench.muted_on_failure():
            found = self.calibrated.with_channels(sound(bench), bench.settings)
        return replace(
            self, calibrated=found, design_problem=problem_of(found, bench.settings, self.design_problem)
        )


def unsounded(bench: Bench, number: int, methods: Sequence[str], failure: Flagged) -> Trial:
    """Return the record of a trial that has failed before its first design. It says which steps were taken."""
    screening = bench.count_bursts()
    return Trial(
        number,
        results=tuple(unmeasured(Result(method, screening=screening), failure) for method in methods),
        ageing=Ageing(failure.steps) if isinstance(failure, AgeingFailed) else None,
    )


def rotated(methods: Sequence[str], number: int) -> list[str]:
    """Return the order in which a trial measures the methods."""
    first = number % len(methods)
    return [*methods[first:], *methods[:first]]


def assess(
    bench: Bench, sounding: Sounding, design: fdaf.Design, got: Frames | Flagged, diagnosed: bool | None
) -> tuple[Result, Arrays]:
    """Set a design's frames, or the reason why there are none, beside its prediction.

    diagnosed: whether to look for a cause, if that is not left to the result and the settings. That sends blocks.
    """
    settings, problem = bench.settings, sounding.problem
    result, frames, failure = predict(settings, sounding.design_problem, design, sounding.number), None, None
    if isinstance(got, Flagged):
        failure = explained(got, problem, design)
        result = unmeasured(result, failure)
    else:
        frames = got
        result = replace(
            score(result, settings, sounding.design_problem, design, got), age_s=sounding.age_of(got)
        )
    if diagnosed is None:
        diagnosed = settings.measurement.diagnose and not result.inside and result.flag not in NEVER_SENT
    if diagnosed:
        gap = result.measured.mse - design.evaluation.mse if result.measured else 0.0
        result = replace(result, diagnosis=diagnose(bench, sounding.calibrated, design, failure, gap))
        bench.count_bursts()  # these captures belong to no result
    return result, trial_file(problem, design, frames)
