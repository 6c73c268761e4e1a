"""Pushes a design to the nodes, and steps the relay block by block."""

import hashlib
import math
from dataclasses import replace

import numpy as np

from fdaf.arrays import blocks, dagger
from fdaf.dsp.symbols import pilot_precoder
from fdaf.dsp.waveform import frame_of
from fdaf.estimation.channel import received_covariance
from fdaf.model import effective_channel, equalizer, evaluate
from fdaf.problem import Problem
from fdaf.result import Design
from fdaf.scheme import Scheme
from testbed.controller.bench import Bench
from testbed.controller.scoring import Frames
from testbed.errors import TestbedError
from testbed.net import messages
from testbed.net.client import NodeRefused
from testbed.records.trial import Flag, Flagged, Result

SETTLED = 0.003  # the share of what the loop adds in its steady state that may still be missing
TRAINING_SYMBOLS = 32  # for RxOpt, for each antenna in each sub-band; its C then loses about 3 %


def settle_steps(loop_gain: float) -> int:
    """Return how many blocks to discard. The relay starts silent, and each trip round the loop takes one."""
    return 1 + math.ceil(math.log(SETTLED) / math.log(loop_gain)) if loop_gain > 0 else 2


class Relaying:
    """One design on the nodes. It is staged on all that take part before any of them commits it."""

    def __init__(self, bench: Bench, design: Design) -> None:
        self._bench, self.design = bench, design
        digest = hashlib.sha256(b"".join(matrix.tobytes() for matrix in (design.F, design.G, design.C)))
        self.design_id = digest.hexdigest()[:12]
        looped = design.scheme is Scheme.FULL_DUPLEX
        self.settle_steps = settle_steps(design.evaluation.loop_gain) if looped else 0
        self._symbols: np.ndarray | None = None

    def start(self) -> None:
        """Push the design, and transmit until the relay's loop has settled; or raise Flagged."""
        bench = self._bench
        if self.settle_steps > bench.settings.measurement.max_settle_steps:
            raise Flagged(
                Flag.UNSETTLED,
                f"a loop gain of {self.design.evaluation.loop_gain:.4f} needs {self.settle_steps} steps to settle; "
                "raise measurement.max_settle_steps",
            )
        stages = self._stages()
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
            stages["relay"] = messages.Stage(self.design_id, design.G, sends=relayed, hears=pilots)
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
        s, sent, received = zip(*(step() for _ in range(count)), strict=True)

        def joined(field: str) -> np.ndarray:
            destinations = self._bench.layout.destinations
            return np.block(
                [[getattr(replies[name], field) for replies in received] for name in destinations]
            )

        def relay_chains(steps: tuple) -> tuple[float, ...]:
            if self.design.no_relay:
                return ()
            return tuple(np.mean([replies["relay"].chain_power for replies in steps], axis=0).tolist())

        return Frames(
            np.concatenate(s, axis=-1),
            joined("symbols"),
            joined("estimates"),
            relay_chains(sent),
            relay_chains(received),
        )

    def sign(self, result: Result) -> Result:
        """Add to a result which design was on the air, and for how long before it was scored."""
        return replace(result, design_id=self.design_id, settle_steps=self.settle_steps)

    def _step_together(self, scored: bool = True) -> tuple:
        """The source sends s(k), while the relay receives it and the destinations receive s(k−1)."""
        sequence, previous = self._bench.next_sequence(), self._symbols
        sent = self._send(["source"] if previous is None else ["source", "relay"], sequence)
        self._symbols = sent["source"].symbols
        return (
            previous,
            sent,
            self._receive(list(self._bench.layout.receivers) if scored else ["relay"], sequence),
        )

    def _step_in_turns(self) -> tuple:
        """Half duplex: a slot for the source, and then a slot for the relay."""
        bench = self._bench
        sent = self._send(["source"], sequence := bench.next_sequence())
        received = self._receive(["relay"], sequence)
        bench.mute(["source"])
        sent |= self._send(["relay"], sequence := bench.next_sequence())
        received |= self._receive(list(bench.layout.destinations), sequence)
        bench.mute(["relay"])
        return sent["source"].symbols, sent, received

    def _step_directly(self) -> tuple:
        """No relay: the destinations receive what the source sends."""
        sent = self._send(["source"], sequence := self._bench.next_sequence())
        return sent["source"].symbols, sent, self._receive(list(self._bench.layout.destinations), sequence)

    def _send(self, names: list[str], sequence: int) -> dict[str, messages.Sent]:
        return self._ask(names, messages.SendBlock(self.design_id, sequence))

    def _receive(self, names: list[str], sequence: int) -> dict[str, messages.Received]:
        return self._ask(names, messages.ReceiveBlock(self.design_id, sequence))

    def _ask(self, names: list[str], request: messages.Request) -> dict:
        replies = self._bench.ask(dict.fromkeys(names, request))
        for name, reply in replies.items():
            if reply.design_id != self.design_id:
                raise TestbedError(f"the {name} used design {reply.design_id} in place of {self.design_id}")
        return replies


def push(bench: Bench, problem: Problem, design: Design) -> Relaying:
    """Put a design on the air and let it settle.

    RxOpt's C comes from the covariance that the destinations measure, on frames that are not scored.
    """
    relaying = Relaying(bench, design)
    relaying.start()
    if design.trains_equalizer:
        frames = bench.settings.measurement.frames
        if problem.subbands > 1:
            each = frame_of(bench.settings.waveform.frame_symbols, problem.subbands).payload.shape[-1]
            frames = max(frames, math.ceil(TRAINING_SYMBOLS * max(problem.antennas_per_user) / each))
        training = relaying.collect(frames)
        received = received_covariance(training.y, training.s, effective_channel(problem, design.F, design.G))
        C = equalizer(problem, design.F, design.G, received)
        relaying = Relaying(bench, replace(design, C=C, evaluation=evaluate(problem, design.F, design.G, C)))
        relaying.start()
    return relaying
