"""A destination locks to the relay, or without a relay to the source, and estimates the symbols as Cᴴy."""

from fdaf.arrays import dagger
from fdaf.dsp.symbols import Pilots
from testbed.net import messages
from testbed.nodes.node import Node, checked
from testbed.nodes.streaming.destination import DestinationStreamer


class Destination(Node):
    def new_streamer(self, order: messages.OpenStream) -> DestinationStreamer:
        return DestinationStreamer(self.front_end, self.setup, order, self.listener)

    def check_design(self, design: messages.Stage) -> None:
        frame = self.frame_for(design)
        checked("C", design.matrix, frame, self.front_end.antennas)
        checked(
            f"the {design.sender}'s pilots",
            design.hears,
            frame,
            self.listener.channel(design.sender).H.shape[1],
        )

    def receive_block(self, design: messages.Stage, sequence: int, pilot_share: float) -> messages.Received:
        assert design.hears is not None
        pilots = Pilots(self.frame_for(design), design.sender, sequence, design.hears.shape[-1])
        combiner = dagger(design.matrix)
        capture = self.listener.capture(pilots.frame)
        y, change = self.listener.payload(capture, pilots, design.hears, combiner, pilot_share)
        return messages.Received(design.design_id, symbols=y, estimates=combiner @ y, change=change)
