"""The source sends F s."""

import numpy as np

from fdaf.arrays import band_mean
from fdaf.dsp.symbols import Pilots, random_symbols
from testbed.net import messages
from testbed.nodes.node import Node, checked, power_of
from testbed.nodes.streaming.source import SourceStreamer


class Source(Node):
    def new_streamer(self, order: messages.OpenStream) -> SourceStreamer:
        return SourceStreamer(self.front_end, self.setup, order)

    def check_design(self, design: messages.Stage) -> None:
        for name, matrix in (("F", design.matrix), ("the pilots' precoder", design.sends)):
            self.check_power(
                name, power_of(checked(name, matrix, self.frame_for(design), self.front_end.antennas))
            )

    def send_block(self, design: messages.Stage, sequence: int) -> messages.Sent:
        assert design.sends is not None
        F, frame = design.matrix.astype(np.complex64), self.frame_for(design)
        pilots = Pilots(frame, "source", sequence, design.sends.shape[-1])
        symbols = random_symbols(pilots.rng(3), self.setup.modulation, F.shape[-1], frame.payload.size)
        symbols = symbols.reshape(-1, *frame.payload.shape).swapaxes(0, -2)
        payload = F @ symbols
        self.front_end.transmit(pilots.block(design.sends, payload))
        return messages.Sent(design.design_id, band_mean(np.mean(np.abs(payload) ** 2, axis=-1), 1), symbols)
