"""The relay sends G r̃(k−1) while it receives, and takes its own signal out to get r̃(k)."""

import numpy as np

from fdaf.arrays import band_mean
from fdaf.dsp.symbols import Pilots
from testbed.errors import InputError
from testbed.net import messages
from testbed.nodes import runaway
from testbed.nodes.front_end import FrontEnd
from testbed.nodes.listener import response_of
from testbed.nodes.loop_listener import LoopListener
from testbed.nodes.node import Node, checked, power_of
from testbed.nodes.streaming.relay import RelayStreamer


class Relay(Node):
    listener_type = LoopListener
    listener: LoopListener

    def __init__(self, front_end: FrontEnd) -> None:
        super().__init__(front_end)
        self._heard: tuple[str, int, np.ndarray] | None = None
        """The design, the sequence number and the payload r̃ of the last block received."""

    def new_streamer(self, order: messages.OpenStream) -> RelayStreamer:
        return RelayStreamer(self.front_end, self.setup, order, self.listener)

    def check_design(self, design: messages.Stage) -> None:
        antennas, frame = self.front_end.antennas, self.frame_for(design)
        sounded = self._streamer.links["source"] if isinstance(self._streamer, RelayStreamer) else None
        H_sr = response_of(sounded or self.listener.channel("source")).in_subbands(frame)
        G = checked("G", design.matrix, frame, antennas, antennas)
        self.check_power(
            "the pilots' precoder", power_of(checked("the pilots' precoder", design.sends, frame, antennas))
        )
        self.check_power(
            "G", power_of(G @ H_sr @ checked("the source's pilots", design.hears, frame, H_sr.shape[-1]))
        )

    def send_block(self, design: messages.Stage, sequence: int) -> messages.Sent:
        try:
            return self._forward(design, sequence)
        except runaway.Runaway:
            self.front_end.mute()
            raise

    def _forward(self, design: messages.Stage, sequence: int) -> messages.Sent:
        assert design.sends is not None
        if self._heard is not None and self._heard[:2] == (design.design_id, sequence - 1):
            payload = design.matrix.astype(np.complex64) @ self._heard[2]
        else:
            raise InputError(f"there is nothing to forward: block {sequence - 1} has not been received")
        chain_power = band_mean(np.vecdot(payload, payload).real, 1) / payload.shape[-1]
        power, limit = float(chain_power.sum()), self.front_end.tuned.power_limit
        runaway.check_mean(chain_power, limit)
        # The pilots follow the payload's power, so that the frame loads the amplifier evenly.
        share = power / (power_of(design.sends) or np.inf)
        pilots = Pilots(self.frame_for(design), "relay", sequence, design.sends.shape[-1])
        block = pilots.block(share**0.5 * design.sends, payload)
        runaway.check_peaks((block.real**2 + block.imag**2).max(axis=1), chain_power, limit)
        amplifiers = self.listener.amplifiers
        self.front_end.transmit(amplifiers.levelled(block) if amplifiers else block)
        return messages.Sent(design.design_id, chain_power)

    def receive_block(self, design: messages.Stage, sequence: int, pilot_share: float) -> messages.Received:
        assert design.hears is not None
        frame = self.frame_for(design)
        capture = self.listener.capture(frame)
        pilots = Pilots(frame, "source", sequence, design.hears.shape[-1])
        left = self.listener.cancel(capture, pilots, design)
        payload, change = self.listener.payload(left, pilots, design.hears, design.matrix, pilot_share)
        self._heard = design.design_id, sequence, payload
        return messages.Received(design.design_id, chain_power=frame.power(capture), change=change)
