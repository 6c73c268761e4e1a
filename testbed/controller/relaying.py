"""Pushes a design to the nodes, and steps the relay block by block."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fdaf.arrays import band_mean, blocks, dagger, row_power
from fdaf.dsp.symbols import pilot_precoder
from fdaf.estimation.channel import received_covariance
from fdaf.model import effective_channel, equalizer, evaluate
from fdaf.problem import Problem
from fdaf.result import Design
from fdaf.scheme import Scheme
from testbed.controller.bench import Bench
from testbed.controller.schedule import Schedule, settle_steps, training_frames, wait
from testbed.controller.scoring import Frames
from testbed.errors import TestbedError
from testbed.net import messages
from testbed.net.client import NodeRefused
from testbed.records.trial import Flag, Flagged, Result


@dataclass(frozen=True)
class _Step:
    """One frame's way: the symbols s, and the replies of the nodes that sent and received in its step.

    time_s: the middle of the destinations' capture. first_hop: the change that the relay saw when it received s.
    """

    s: np.ndarray | None
    sent: dict[str, messages.Sent]
    received: dict[str, messages.Received]
    time_s: float
    first_hop: np.ndarray | None = None


class Relaying:
    """One design on the nodes. It is staged on all that take part before any of them commits it."""

    def __init__(self, bench: Bench, design: Design, settle_steps: int, follow_terms: int) -> None:
        self._bench, self.design = bench, design
        self.settle_steps, self._follow_terms = settle_steps, follow_terms
        digest = hashlib.sha256(b"".join(matrix.tobytes() for matrix in (design.F, design.G, design.C)))
        self.design_id = digest.hexdigest()[:12]
        self._relay_pilots = 0.0
        self._under_way: tuple[np.ndarray | None, np.ndarray | None] = None, None
        """The symbols that the relay holds, and the change of the channel that they came over."""

    def start(self) -> None:
        """Push the design, and transmit until the relay's loop has settled; or raise Flagged."""
        bench, stages = self._bench, self._stages()
        if "relay" in stages and (pilots := stages["relay"].sends) is not None:
            self._relay_pilots = float(band_mean(row_power(pilots), 1).sum())
        try:
            bench.ask(stages)
        except NodeRefused as refusal:
            if refusal.kind != "refused":
                raise
            raise Flagged(Flag.INVALID_DESIGN, str(refusal)) from None
        bench.ask(dict.fromkeys(stages, messages.Commit(self.design_id)))
        for _ in range(self.settle_steps):
            self._step_together(scored=False)

    def _stages(self) -> dict[str, messages.Stage]:
        layout, design = self._bench.layout, self.design
        pilots = pilot_precoder(design.F @ dagger(design.F))
        stages = {"source": messages.Stage(self.design_id, design.F, sends=pilots)}
        last: messages.Sender = "source"
        if not design.no_relay:
            relayed = pilot_precoder(design.evaluation.relay_covariance)
            stages["relay"] = messages.Stage(
                self.design_id, design.G, sends=relayed, hears=pilots, follow_terms=self._follow_terms
            )
            last, pilots = "relay", relayed
        rows = blocks([layout.antennas[name] for name in layout.destinations])
        columns = blocks([design.C.shape[-1] // len(rows)] * len(rows))
        for name, antennas, streams in zip(layout.destinations, rows, columns, strict=True):
            stages[name] = messages.Stage(
                self.design_id, design.C[..., antennas, streams], hears=pilots, sender=last
            )
        return stages

    def collect(self, count: int) -> Frames:
        """Return the next `count` frames."""
        step = {
            Scheme.FULL_DUPLEX: self._step_together,
            Scheme.HALF_DUPLEX: self._step_in_turns,
            Scheme.NO_RELAY: self._step_directly,
        }[self.design.scheme]
        steps, users = [step() for _ in range(count)], self._bench.layout.destinations

        def joined(field: str) -> np.ndarray:
            return np.block([[getattr(one.received[name], field) for one in steps] for name in users])

        def relay_chains(side: str) -> tuple[float, ...]:
            if self.design.no_relay:
                return ()
            return tuple(np.mean([getattr(one, side)["relay"].chain_power for one in steps], axis=0).tolist())

        def changes(one: _Step) -> dict[str, Any]:
            last_hop = np.concatenate([one.received[name].change for name in users], axis=-2)
            return {"sd": last_hop} if self.design.no_relay else {"sr": one.first_hop, "rd": last_hop}

        return Frames(
            np.concatenate([one.s for one in steps], axis=-1),
            joined("symbols"),
            joined("estimates"),
            relay_chains("sent"),
            relay_chains("received"),
            steps[0].time_s,
            tuple(map(changes, steps)) if self._bench.lively else (),
        )

    def sign(self, result: Result) -> Result:
        """Add to a result which design was on the air, and for how long before it was scored."""
        return replace(result, design_id=self.design_id, settle_steps=self.settle_steps)

    def _step_together(self, scored: bool = True) -> _Step:
        """The source sends s(k), while the relay receives it and the destinations receive s(k−1)."""
        sequence, (previous, first_hop) = self._bench.next_sequence(), self._under_way
        sent = self._send(["source"] if previous is None else ["source", "relay"], sequence)
        received, time_s = self._receive(
            self._bench.layout.receivers if scored else ["relay"], sequence, sent
        )
        self._under_way = sent["source"].symbols, received["relay"].change
        return _Step(previous, sent, received, time_s, first_hop)

    def _step_in_turns(self) -> _Step:
        """Half duplex: a slot for the source, and then a slot for the relay."""
        bench = self._bench
        sent = self._send(["source"], sequence := bench.next_sequence())
        heard, _ = self._receive(["relay"], sequence, sent)
        bench.mute(["source"])
        sent |= self._send(["relay"], sequence := bench.next_sequence())
        received, time_s = self._receive(bench.layout.destinations, sequence, sent)
        bench.mute(["relay"])
        return _Step(sent["source"].symbols, sent, heard | received, time_s, heard["relay"].change)

    def _step_directly(self) -> _Step:
        """No relay: the destinations receive what the source sends."""
        sent = self._send(["source"], sequence := self._bench.next_sequence())
        return _Step(
            sent["source"].symbols, sent, *self._receive(self._bench.layout.destinations, sequence, sent)
        )

    def _send(self, names: Sequence[str], sequence: int) -> dict[str, messages.Sent]:
        return self._ask(dict.fromkeys(names, messages.SendBlock(self.design_id, sequence)))

    def _receive(
        self, names: Sequence[str], sequence: int, sent: dict[str, messages.Sent]
    ) -> tuple[dict[str, messages.Received], float]:
        """Return the replies, and the middle of the captures. The relay's pilots follow its payload's power."""
        share = (
            float(sent["relay"].chain_power.sum()) / (self._relay_pilots or np.inf)
            if "relay" in sent
            else 1.0
        )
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
    if settling > bench.settings.measurement.max_settle_steps:
        raise Flagged(
            Flag.UNSETTLED,
            f"a loop gain of {design.evaluation.loop_gain:.4f} needs {settling} steps to settle; "
            "raise measurement.max_settle_steps",
        )
    wait(bench, spare)
    if spare:
        bench.mute()
    relaying = Relaying(bench, design, settling, follow_terms)
    relaying.start()
    if design.trains_equalizer:
        training = relaying.collect(training_frames(bench.settings, problem))
        received = received_covariance(training.y, training.s, effective_channel(problem, design.F, design.G))
        C = equalizer(problem, design.F, design.G, received)
        trained = replace(design, C=C, evaluation=evaluate(problem, design.F, design.G, C))
        relaying = Relaying(bench, trained, settling, follow_terms)
        relaying.start()
    return relaying
