"""Pushes a design to the nodes, and steps the relay block by block."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fdaf.problem import Problem
from fdaf.result import Design
from fdaf.scheme import Scheme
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
from testbed.controller.schedule import Schedule, check_settles, settle_steps, training_frames, wait
from testbed.controller.scoring import Frames
from testbed.errors import TestbedError
from testbed.net import messages
from testbed.records.trial import Result


class Relaying:
    """One design on the nodes. It is staged on all that take part before any of them commits it."""

    def __init__(self, bench: Bench, design: Design, settle_steps: int, follow_terms: int) -> None:
        self._bench, self.design = bench, design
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

    def collect(self, count: int) -> Frames:
        """Return the next `count` frames."""
        step = {
            Scheme.FULL_DUPLEX: self._step_together,
            Scheme.HALF_DUPLEX: self._step_in_turns,
            Scheme.NO_RELAY: self._step_directly,
        }[self.design.scheme]
        return frames_of([step() for _ in range(count)], self._bench, self.design)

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


def push(
    bench: Bench, problem: Problem, design: Design, schedule: Schedule | None = None, follow_terms: int = 0
) -> Relaying:
    """Put a design on the air and let it settle, to the schedule if there is one.

    RxOpt's C comes from the covariance that the destinations measure, on frames that are not scored.
    """
    spare, settling = (
        schedule.split(bench.settings, problem, design) if schedule else (0, settle_steps(design))
    )
    check_settles(bench.settings, design, settling)
    wait(bench, spare)
    if spare:
        bench.mute()
    relaying = Relaying(bench, design, settling, follow_terms)
    relaying.start()
    if design.trains_equalizer:
        training = relaying.collect(training_frames(bench.settings, problem))
        relaying = Relaying(bench, trained_on(training, problem, design), settling, follow_terms)
        relaying.start()
    return relaying
