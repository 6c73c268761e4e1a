"""A destination follows the relay's frames, or without a relay the source's, and estimates the symbols as Cᴴy."""

import numpy as np

from fdaf.arrays import dagger
from fdaf.dsp.faults import CaptureFault
from fdaf.dsp.streaming.receiver import Heard
from testbed.net import messages
from testbed.nodes.streaming.hearing import LOCKED_AFTER, Hearing
from testbed.nodes.streaming.plan import Use
from testbed.nodes.streaming.streamer import Kept


class DestinationStreamer(Hearing):
    transmits = False
    leader = "relay"

    def received(self, use: Use, number: int, heard: Heard, cancelled: np.ndarray) -> None:
        def detail(share: float) -> messages.Received:
            assert use.matrix is not None
            y = heard.symbols.take(self.grid.at_payload(heard.symbols.shape[1]))
            estimates, change = dagger(use.matrix) @ y, self.change_of(use, number, heard, share)
            return messages.Received(use.design_id, None, self.flat(y), self.flat(estimates), change)

        self.keep(use, number, Kept(detail=detail))

    def missed(self, use: Use, number: int, fault: CaptureFault) -> None:
        self.keep(use, number, Kept(fault))

    def position(self) -> tuple[int, int, bool]:
        return self.tracking_loop.number, self.tracking_loop.number, self.streak >= LOCKED_AFTER

    def is_over(self, number: int) -> bool:
        return self.tracking_loop.number > number
