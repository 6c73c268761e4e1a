"""One trial in streams: survey the lab in blocks, then give each method a turn, and judge them once all is silent."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from testbed.controller.bench import Bench
from testbed.controller.outcome import Designs, Outcome, assess, rotated, unsounded
from testbed.controller.schedule import Schedule
from testbed.controller.scoring import unmeasured
from testbed.controller.streaming.cycle import Cycles, Turn
from testbed.controller.streaming.tally import Tally
from testbed.records.calibration import Calibration
from testbed.records.trial import Arrays, Flagged, Result


def run_streamed(
    bench: Bench,
    number: int,
    calibration: Calibration | None,
    designs: Designs,
    methods: Sequence[str],
    schedule: Schedule | None = None,
    diagnosed: Mapping[str, bool] | None = None,
) -> Outcome:
    """Like `run_trial`. schedule, diagnosed: what the run did, if this is its replay."""
    bench.begin_trial(number)
    turns, order = {}, rotated(methods, number)
    try:
        cycles = Cycles.surveyed(bench, number, calibration, designs)
        with cycles.streams.closed_afterwards():
            cycles.prepare(methods, schedule)
            for method in order:
                before = bench.retries
                turns[method] = cycles.turn(method), cycles.streams.take_tally(), bench.retries - before
    except Flagged as failure:
        return unsounded(bench, number, methods, failure), {}
    results, arrays = {}, {}
    for method, (turn, tally, retries) in turns.items():
        result, arrays[method] = judged(bench, method, turn, tally, diagnosed[method] if diagnosed else None)
        digest, retries = designs.digests().get(method, ""), turn.sounding.retries + retries
        results[method] = replace(result, turn=order.index(method), code_sha256=digest, retries=retries)
    trial = turns[order[0]][0].sounding.record(tuple(results[method] for method in methods))
    return trial, {method: arrays[method] for method in methods if arrays[method]}


def judged(
    bench: Bench, method: str, turn: Turn, tally: Tally, diagnosed: bool | None
) -> tuple[Result, Arrays]:
    """Return a turn's result. A user's method that fails flags it, and its problem is kept to try it on."""
    if turn.design is not None:
        result, arrays = assess(bench, turn.sounding, turn.design, turn.got, diagnosed)
    else:
        assert isinstance(turn.got, Flagged)
        result, arrays = (
            unmeasured(Result(method, streams=turn.sounding.problem.streams), turn.got),
            turn.sounding.problem.to_arrays() if turn.design_problem else {},
        )
    result = turn.on_air.sign(result) if turn.on_air else result
    return replace(result, screening=tally.added_to(turn.sounding.screening), frames_lost=tally.lost), arrays
