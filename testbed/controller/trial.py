"""One trial: sound the lab, then design, push and measure with one method after another.

The methods take turns at going first. In a room that moves, each also gets a sounding of its own, of the same age.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import fdaf
from testbed.controller.ageing import measure_ageing
from testbed.controller.bench import Bench
from testbed.controller.calibration import calibrate
from testbed.controller.outcome import Designs, Outcome, Sounding, assess, rotated, unsounded
from testbed.controller.problem import problem_of
from testbed.controller.relaying import push
from testbed.controller.schedule import Schedule, dry_run
from testbed.controller.scoring import Frames, unmeasured
from testbed.controller.streaming.trial import run_streamed
from testbed.custom.designer import Designer
from testbed.records.calibration import Calibration
from testbed.records.trial import Arrays, Flagged, Result, Screening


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
    if bench.settings.measurement.mode == "stream":
        return run_streamed(bench, number, calibration, designs, methods)
    try:
        first = sound_lab(bench, number, calibration, designs, methods)
    except Flagged as failure:
        return unsounded(bench, number, methods, failure), {}
    outcomes = {}
    for turn, method in enumerate(rotated(methods, number)):
        result, arrays = measure_method(bench, first, designs, method, afresh=bool(turn and first.schedule))
        outcomes[method] = replace(result, turn=turn), arrays
    results = tuple(outcomes[method][0] for method in methods)
    return first.record(results), {method: arrays for method, (_, arrays) in outcomes.items() if arrays}


def sound_lab(
    bench: Bench,
    number: int,
    calibration: Calibration | None,
    designs: Designs,
    plan: Sequence[str] | Schedule,
) -> Sounding:
    """Begin a trial, and leave the nodes muted and ready for a design; or raise Flagged.

    plan: for a room that moves, the methods to make a schedule for, or the schedule itself.
    """
    bench.begin_trial(number)
    return survey_lab(bench, number, calibration, designs, plan)


def survey_lab(
    bench: Bench,
    number: int,
    calibration: Calibration | None,
    designs: Designs,
    plan: Sequence[str] | Schedule,
) -> Sounding:
    """Like `sound_lab`, for nodes that have been prepared."""
    settings, before, schedule = bench.settings, bench.retries, None
    with bench.muted_afterwards():
        found = calibrate(bench, calibration)
        design_problem = problem_of(found, settings)
        if found.moves:
            if isinstance(plan, Schedule):
                schedule = plan
            else:
                designers = [partial(designs.design, method=method) for method in plan]
                schedule = dry_run(settings, design_problem.estimated.problem, designers)
            ageing, channels = measure_ageing(bench, schedule, found.hardware.fit)
            found = replace(found.with_channels(channels, settings), ageing=ageing)
            design_problem = problem_of(found, settings, design_problem)
    bench.surroundings.sounded()
    return Sounding(number, found, design_problem, schedule, bench.retries - before, bench.count_bursts())


def measure_method(
    bench: Bench,
    sounding: Sounding,
    designs: Designs,
    method: str,
    *,
    afresh: bool = False,
    diagnosed: bool | None = None,
) -> tuple[Result, Arrays]:
    """Design and measure. A user's method that fails flags its result, and its problem is kept to try it on.

    afresh: sound the channels again first. diagnosed: as in `measure`.
    """
    arrays: Arrays = {}
    try:
        if afresh:
            before = bench.retries
            sounding = sounding.renewed(bench)
            sounding = replace(sounding, retries=sounding.retries + bench.retries - before)
        arrays, began = sounding.problem.to_arrays(), time.monotonic()
        design = designs.design(sounding.problem, method)
    except Flagged as failure:
        result = unmeasured(
            Result(method, streams=sounding.problem.streams, screening=_screened(bench, sounding)), failure
        )
    else:
        if sounding.schedule:
            bench.surroundings.pause(max(began + sounding.schedule.design_s - time.monotonic(), 0))
        result, arrays = measure(bench, sounding, design, diagnosed)
    return replace(result, code_sha256=designs.digests().get(method, "")), arrays


def measure(
    bench: Bench, sounding: Sounding, design: fdaf.Design, diagnosed: bool | None = None
) -> tuple[Result, Arrays]:
    """Push a design and score it. A step that fails flags the result, which then has no measured number.

    diagnosed: whether to look for a cause, if that is not left to the result and the settings.
    """
    settings, problem, found, before = bench.settings, sounding.problem, sounding.calibrated, bench.retries
    got: Frames | Flagged
    try:
        found.check_links(design.scheme)
        with bench.muted_afterwards():
            relaying = push(bench, problem, design, sounding.schedule, found.follow_terms)
            design = relaying.design
            got = relaying.collect(settings.measurement.frames)
    except Flagged as flagged:
        got = flagged
    retries, screening = sounding.retries + bench.retries - before, _screened(bench, sounding)
    result, arrays = assess(bench, sounding, design, got, diagnosed)
    return replace(
        relaying.sign(result) if result.measured else result, retries=retries, screening=screening
    ), arrays


def _screened(bench: Bench, sounding: Sounding) -> Screening | None:
    since = bench.count_bursts()
    return sounding.screening + since if sounding.screening and since else None
