"""The transport for any radio at any rate: a transmitter repeats one frame, while the receivers capture it."""

import contextlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fdaf.dsp.waveform import Frame
from fdaf.problem import Problem
from fdaf.result import Design
from fdaf.scheme import Scheme
from testbed.controller.ageing import repeats_of
from testbed.controller.bench import Bench
from testbed.controller.pushing import (
    Step,
    frames_of,
    id_of,
    pilot_share,
    refusal_flagged,
    stages_of,
    trained_on,
)
from testbed.controller.schedule import (
    FROM_SILENCE,
    Schedule,
    check_settles,
    fitting_trips,
    training_frames,
    trips_for,
)
from testbed.controller.scoring import Frames
from testbed.controller.sounding import Channels, sound
from testbed.controller.transport import Counts, Designers
from testbed.errors import TestbedError
from testbed.net import messages
from testbed.records.trial import Flagged, Result
from testbed.settings import Settings


class Relaying:
    """One design on the nodes. It is staged on all that take part before any of them commits it."""

    def __init__(
        self, bench: Bench, design: Design, count: int, settle_steps: int, follow_terms: int
    ) -> None:
        """count: the frames that each `collect` returns."""
        self._bench, self.design, self._count = bench, design, count
        self.settle_steps = settle_steps
        self.design_id = id_of(design)
        self._stages = stages_of(design, bench.layout, follow_terms)
        self._under_way: tuple[np.ndarray | None, np.ndarray | None] = None, None
        """The symbols that the relay holds, and the change of the channel that they came over."""

    def start(self) -> None:
        """Push the design, and transmit until the relay's loop has settled; or raise Flagged."""
        bench, stages = self._bench, self._stages
        with refusal_flagged():
            bench.ask(stages)
        bench.ask(dict.fromkeys(stages, messages.Commit(self.design_id)))
        for _ in range(self.settle_steps):
            self._step_together(scored=False)

    def collect(self) -> Frames:
        """Return the next frames."""
        step = {
            Scheme.FULL_DUPLEX: self._step_together,
            Scheme.HALF_DUPLEX: self._step_in_turns,
            Scheme.NO_RELAY: self._step_directly,
        }[self.design.scheme]
        samples = Frame(self._bench.settings.waveform.frame_symbols).samples
        return frames_of([step() for _ in range(self._count)], self._bench, self.design, samples)

    def sign(self, result: Result) -> Result:
        """Add to a result which design was on the air, and for how long before it was scored."""
        return replace(result, design_id=self.design_id, settle_steps=self.settle_steps)

    def _step_together(self, scored: bool = True) -> Step:
        """The source sends s(k), while the relay receives it and the destinations receive s(k−1)."""
        sequence, (previous, first_hop) = self._bench.next_sequence(), self._under_way
        sent = self._send(["source"] if previous is None else ["source", "relay"], sequence)
        received, time_s = self._receive(
            self._bench.layout.receivers if scored else ["relay"], sequence, sent
        )
        self._under_way = sent["source"].symbols, received["relay"].change
        return Step(previous, sent, received, time_s, first_hop)

    def _step_in_turns(self) -> Step:
        """Half duplex: a slot for the source, and then a slot for the relay."""
        bench = self._bench
        sent = self._send(["source"], sequence := bench.next_sequence())
        heard, _ = self._receive(["relay"], sequence, sent)
        bench.mute(["source"])
        sent |= self._send(["relay"], sequence := bench.next_sequence())
        received, time_s = self._receive(bench.layout.destinations, sequence, sent)
        bench.mute(["relay"])
        return Step(sent["source"].symbols, sent, heard | received, time_s, heard["relay"].change)

    def _step_directly(self) -> Step:
        """No relay: the destinations receive what the source sends."""
        sent = self._send(["source"], sequence := self._bench.next_sequence())
        return Step(
            sent["source"].symbols, sent, *self._receive(self._bench.layout.destinations, sequence, sent)
        )

    def _send(self, names: Sequence[str], sequence: int) -> dict[str, messages.Sent]:
        return self._ask(dict.fromkeys(names, messages.SendBlock(self.design_id, sequence)))

    def _receive(
        self, names: Sequence[str], sequence: int, sent: dict[str, messages.Sent]
    ) -> tuple[dict[str, messages.Received], float]:
        """Return the replies, and the middle of the captures. The relay's pilots follow its payload's power."""
        share = pilot_share(self._stages, sent)
        requests = {
            name: messages.ReceiveBlock(self.design_id, sequence, 1.0 if name == "relay" else share)
            for name in names
        }
        began = self._bench.now()
        return self._ask(requests), (began + self._bench.now()) / 2

    def _ask(self, requests: Mapping[str, messages.Request]) -> dict:
        replies = self._bench.ask(requests)
        for name, reply in replies.items():
            if reply.design_id != self.design_id:
                raise TestbedError(f"the {name} used design {reply.design_id} in place of {self.design_id}")
        return replies


def settle_steps(design: Design, trips: int) -> int:
    """Return how many blocks to discard. The relay starts silent, and each trip round the loop takes one."""
    return trips + (design.scheme is Scheme.FULL_DUPLEX)


def _steps_ahead(settings: Settings, problem: Problem, design: Design, trips: int) -> int:
    """Return how many steps pass before the one in which the destinations receive the first scored frame."""
    slots, settling = design.scheme.slots, settle_steps(design, trips)
    training = settling + slots * training_frames(settings, problem) if design.trains_equalizer else 0
    return training + settling + slots - 1


def wait(bench: Bench, steps: int) -> None:
    """Let the time of this many steps pass, with the radios as busy as they are while relaying."""
    for _ in range(steps):
        bench.send_probes()
        bench.ask(dict.fromkeys(bench.layout.receivers, messages.MeasureLevel()))


class BlockTransport:
    """Fits `Transport`. Its unit of time is the step: one block sent, and captured."""

    continuous = False

    def __init__(self, bench: Bench) -> None:
        self._bench, self._may_be_on = bench, False

    def sound(self) -> Channels:
        self._may_be_on = True
        channels, self._may_be_on = sound(self._bench), False
        return channels

    def schedule(self, problem: Problem, designers: Designers, given: Schedule | None) -> Schedule:
        if given:
            return given
        settings, steps, seconds = self._bench.settings, 0, 0.0
        for designer in designers:
            with contextlib.suppress(Flagged):  # the method's own turn will report that
                began = time.monotonic()
                design = designer()
                seconds, trips = max(seconds, time.monotonic() - began), trips_for(design, FROM_SILENCE[0])
                check_settles(settings, design, settle_steps(design, trips))
                steps = max(steps, _steps_ahead(settings, problem, design, trips))
        return Schedule(steps, seconds)

    def sound_repeatedly(self, schedule: Schedule) -> tuple[list[Channels], None]:
        bench, repeats = self._bench, repeats_of(self._bench.settings)
        soundings, self._may_be_on = [self.sound()], True
        for repeat in range(repeats):
            bench.surroundings.pause(schedule.design_s)
            frame = int((repeat + 0.5) * bench.settings.measurement.frames / repeats)
            # From one link's pilots to its next, a sounding takes two steps.
            wait(bench, schedule.steps + frame - 1)
            soundings.append(sound(bench))
        self._may_be_on = False
        return soundings, None

    def spend(self, problem: Problem, design: Design, design_s: float, schedule: Schedule | None) -> None:
        if schedule:
            self._bench.surroundings.pause(max(schedule.design_s - design_s, 0))

    def apply(
        self, problem: Problem, design: Design, schedule: Schedule | None, follow_terms: int
    ) -> Relaying:
        bench, settings = self._bench, self._bench.settings
        ahead, trips, spare = partial(_steps_ahead, settings, problem, design), trips_for(design), 0
        if schedule:
            trips = fitting_trips(design, lambda trips: ahead(trips) <= schedule.steps, FROM_SILENCE[1])
            spare = schedule.steps - ahead(trips)
        check_settles(settings, design, settling := settle_steps(design, trips))
        self._may_be_on = True
        if spare > 0:
            wait(bench, spare)
            bench.mute()
        if design.trains_equalizer:
            training = Relaying(bench, design, training_frames(settings, problem), settling, follow_terms)
            training.start()
            design = trained_on(training.collect(), problem, design)
        relaying = Relaying(bench, design, settings.measurement.frames, settling, follow_terms)
        relaying.start()
        return relaying

    def take_counts(self) -> Counts:
        return Counts(screening=self._bench.count_bursts())

    def mute(self) -> None:
        if self._may_be_on:
            self._bench.mute()
            self._may_be_on = False

    rest = mute
