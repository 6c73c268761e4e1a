"""One turn of the streams: sound, design from the last design, commit, and collect.

In a room that moves every turn has the same age, and repeated soundings show what that age costs.
"""

import contextlib
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import fdaf
from fdaf.methods import FOLLOWED
from testbed.controller.ageing import AgeingFailed, ageing_of, repeats_of
from testbed.controller.bench import Bench
from testbed.controller.calibration import calibrate
from testbed.controller.outcome import Designs, Sounding
from testbed.controller.problem import problem_of
from testbed.controller.pushing import trained_on
from testbed.controller.schedule import Schedule, training_frames
from testbed.controller.scoring import Frames
from testbed.controller.sounding import Channels
from testbed.controller.streaming.on_air import OnAir, frames_ahead, trips_for
from testbed.controller.streaming.streams import Streams
from testbed.records.calibration import Calibration
from testbed.records.trial import Flagged


@dataclass(frozen=True)
class Turn:
    """sounding: with the channels that the design was made for. design, on_air: None if it did not get that far.

    design_problem: whether it got as far as a problem of its own.
    """

    sounding: Sounding
    got: Frames | Flagged
    design: fdaf.Design | None = None
    on_air: OnAir | None = None
    design_problem: bool = True


class Cycles:
    """Lasts from a calibration to the end of its streams. last: each method's design to start from."""

    def __init__(self, bench: Bench, designs: Designs, sounding: Sounding) -> None:
        self._bench, self._designs, self.sounding = bench, designs, sounding
        self.streams = Streams(
            bench, sounding.design_problem.subbands.count, sounding.calibrated.follow_terms
        )
        self.last: dict[str, fdaf.Design | None] = {}
        self._told = False

    @classmethod
    def surveyed(
        cls, bench: Bench, number: int, calibration: Calibration | None, designs: Designs
    ) -> "Cycles":
        """Set the levels, fit the distortion and sound the links, all in blocks; or raise Flagged."""
        settings, before = bench.settings, bench.retries
        with bench.muted_afterwards():
            found = calibrate(bench, calibration)
        if settings.canceller.follow:
            found = replace(found, follow_terms=max(found.follow_terms, 1))
        design_problem = problem_of(found, settings)
        return cls(
            bench,
            designs,
            Sounding(number, found, design_problem, None, bench.retries - before, bench.count_bursts()),
        )

    def prepare(self, methods: Sequence[str], schedule: Schedule | None = None) -> None:
        """Make the first designs, and measure how the room moves if it does; or raise Flagged.

        schedule: that of the run which is being replayed.
        """
        self.last = {method: self._designs.first_design(self.sounding.problem, method) for method in methods}
        if not self.sounding.calibrated.moves:
            return
        steps = schedule.steps if schedule else 0
        work = 0 if schedule else self._dry_run()
        try:
            channels, number = self.streams.sound()
            steps = steps or self.streams.soonest - number + work
            soundings = [channels]
            for _ in range(repeats_of(self._bench.settings)):
                channels, number = self.streams.sound(after=steps)
                soundings.append(channels)
        except Flagged as failure:
            raise AgeingFailed(failure, steps) from None
        found = self.sounding.calibrated
        ageing = ageing_of(self._bench, soundings, found.hardware.fit, steps, self._ages_s(steps, channels))
        screening = self.streams.take_tally().added_to(self.sounding.screening)
        self.sounding = replace(
            self.sounding,
            calibrated=replace(found, ageing=ageing),
            schedule=Schedule(steps),
            screening=screening,
        )
        self.sounding = self._on(channels)

    def _dry_run(self) -> int:
        """Design once with each method, and return the frames that the slowest adds to the time from its estimates."""
        streams, settings, problem, most = self.streams, self._bench.settings, self.sounding.problem, 0
        for method in self.last:
            with contextlib.suppress(Flagged):  # the method's own turn will report that
                design, cycle_s = self._designed(problem, method, time.monotonic())
                if (trips := trips_for(design)) > settings.measurement.max_settle_steps:
                    continue
                frames = math.ceil(cycle_s / streams.frame_s) + frames_ahead(design, streams.delay, trips)
                if design.trains_equalizer:
                    frames = 2 * frames + training_frames(settings, problem) + streams.delay + 1
                most = max(most, frames)
        return most

    def _ages_s(self, steps: int, channels: Channels) -> dict[tuple[str, str], float]:
        """Return the time from each link's sounding to the middle of the scored frames, where they cross that link."""
        middle, delay = steps + (self._bench.settings.measurement.frames - 1) / 2, self.streams.delay
        return {
            (sender, receiver): self.streams.frame_s
            * max(middle - (sender == "relay") - delay * (receiver == "relay"), 1)
            for sender, receiver in channels.links
        }

    def _on(self, channels: Channels) -> Sounding:
        """Return the trial's sounding with newer channels."""
        found = replace(self.sounding.calibrated, channels=channels)
        return replace(
            self.sounding,
            calibrated=found,
            design_problem=problem_of(found, self._bench.settings, self.sounding.design_problem),
        )

    def _designed(self, problem: fdaf.Problem, method: str, began: float) -> tuple[fdaf.Design, float]:
        """Return the next design, and the time that its cycle takes on the lab's clock."""
        design = self._designs.next_design(problem, method, self.last[method])
        followed = method if design.started_from == FOLLOWED else None
        return design, self._bench.surroundings.cycle_s(problem, time.monotonic() - began, followed=followed)

    def turn(self, method: str) -> Turn:
        """Measure a method once. After a failure the streams are closed, and the next turn opens them."""
        bench, streams, sounding, design, design_problem = (
            self._bench,
            self.streams,
            self.sounding,
            None,
            False,
        )
        try:
            channels, number = streams.sound()
            if not self._told:
                self._told = True
                bench.surroundings.sounded()
            began = time.monotonic()
            sounding, design_problem = self._on(channels), True
            design, cycle_s = self._designed(sounding.problem, method, began)
            bench.surroundings.expect(cycle_s)
            self.last[method] = design if self.last[method] else None
            sounding.calibrated.check_links(design.scheme)
            if design.trains_equalizer:
                training = OnAir(streams, design, training_frames(bench.settings, sounding.problem))
                training.start()
                design = trained_on(training.collect(), sounding.problem, design)
                bench.surroundings.expect(bench.surroundings.cycle_s(sounding.problem, 0.0, followed=None))
            on_air = OnAir(streams, design, bench.settings.measurement.frames)
            on_air.start(number + sounding.schedule.steps if sounding.schedule else None)
            return Turn(sounding, on_air.collect(), design, on_air)
        except Flagged as failure:
            streams.close()
            return Turn(sounding, failure, design, design_problem=design_problem)
