"""One trial: sound the lab, then design, push and measure with one method after another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import fdaf
from fdaf.estimation.problem import Estimated
from testbed.controller.bench import Bench
from testbed.controller.diagnosis import diagnose
from testbed.controller.problem import problem_of
from testbed.controller.relaying import push
from testbed.controller.scoring import predict, score, trial_file, unmeasured
from testbed.controller.survey import Survey, survey
from testbed.custom.designer import Designer
from testbed.records.calibration import Calibration
from testbed.records.trial import Arrays, Flag, Flagged, Result, Subbands, Trial

Outcome = tuple[Trial, dict[str, Arrays]]
"""A trial's record, and each method's arrays."""
NEVER_SENT = (Flag.UNSETTLED, Flag.NO_LINK, Flag.INVALID_DESIGN)


class Designs(Protocol):
    """A `Designer`, or a record that stands in for one."""

    def design(self, problem: fdaf.Problem, method: str) -> fdaf.Design: ...

    def digests(self) -> dict[str, str]: ...


@dataclass(frozen=True)
class Sounding:
    """What a trial knows before its first design. retries: the captures that had to be repeated for it."""

    number: int
    survey: Survey
    estimated: Estimated
    subbands: Subbands
    retries: int

    @property
    def problem(self) -> fdaf.Problem:
        return self.estimated.problem

    def record(self, results: tuple[Result, ...]) -> Trial:
        return replace(self.survey.record(self.number, self.subbands), results=results)


def run_trial(
    bench: Bench,
    number: int,
    calibration: Calibration | None = None,
    designs: Designs | None = None,
    methods: Sequence[str] = (),
) -> Outcome:
    """Run one trial with these methods, or else the settings'. The transmitters are muted when this returns."""
    if designs is None:
        with Designer(bench.settings.design) as designer:
            return run_trial(bench, number, calibration, designer, methods)
    methods = methods or bench.settings.design.methods
    try:
        sounding = sound_lab(bench, number, calibration)
    except Flagged as failure:
        return Trial(number, results=tuple(unmeasured(Result(method), failure) for method in methods)), {}
    results, arrays = zip(
        *(measure_method(bench, sounding, designs, method) for method in methods), strict=True
    )
    return sounding.record(results), dict(zip(methods, arrays, strict=True))


def sound_lab(bench: Bench, number: int, calibration: Calibration | None) -> Sounding:
    """Begin a trial, and leave the nodes muted and ready for a design; or raise Flagged."""
    before = bench.retries
    with bench.muted_afterwards():
        bench.begin_trial(number)
        found = survey(bench, calibration)
    estimated, subbands = problem_of(found, bench.settings)
    bench.surroundings.sounded()
    return Sounding(number, found, estimated, subbands, bench.retries - before)


def measure_method(bench: Bench, sounding: Sounding, designs: Designs, method: str) -> tuple[Result, Arrays]:
    """Design and measure. A user's method that fails flags its result, and its problem is kept to try it on."""
    try:
        design = designs.design(sounding.problem, method)
    except Flagged as failure:
        result, arrays = unmeasured(Result(method), failure), sounding.problem.to_arrays()
    else:
        result, arrays = measure(bench, sounding, design)
    return replace(result, code_sha256=designs.digests().get(method, "")), arrays


def measure(bench: Bench, sounding: Sounding, design: fdaf.Design) -> tuple[Result, Arrays]:
    """Push a design and score it. A step that fails flags the result, which then has no measured number."""
    settings, problem, found, before = bench.settings, sounding.problem, sounding.survey, bench.retries
    frames = failure = None
    try:
        found.check_links(design.scheme)
        with bench.muted_afterwards():
            relaying = push(bench, problem, design)
            design = relaying.design
            frames = relaying.collect(settings.measurement.frames)
    except Flagged as flagged:
        failure = flagged

    result = predict(settings, sounding.estimated, design, found.hardware.fit, sounding.number)
    result = replace(result, retries=sounding.retries + bench.retries - before)
    if frames is not None:
        result = relaying.sign(score(result, settings, problem, design, frames))
    elif failure is not None:
        result = unmeasured(result, failure)
    if settings.measurement.diagnose and not result.inside and result.flag not in NEVER_SENT:
        gap = result.measured.mse - design.evaluation.mse if result.measured else 0.0
        result = replace(
            result, diagnosis=diagnose(bench, found.channels, found.hardware.fit, design, failure, gap)
        )
    return result, trial_file(problem, design, frames)
