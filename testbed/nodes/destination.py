"""A destination locks to the relay, or without a relay to the source, and estimates the symbols as Cᴴy."""

from fdaf.dsp.symbols import Pilots
from testbed.net import messages
from testbed.nodes.node import Node, checked


class Destination(Node):
    def check_design(self, design: messages.Stage) -> None:
        checked("C", design.matrix, self.front_end.antennas)
        checked(
            f"the {design.sender}'s pilots", design.hears, self.listener.channel(design.sender).H.shape[1]
        )

    def receive_block(self, design: messages.Stage, sequence: int) -> messages.Received:
        assert design.hears is not None
        pilots = Pilots(self.frame, design.sender, sequence, design.hears.shape[1])
        signature = self.listener.channel(design.sender).H @ design.hears
        y = self.listener.lock(self.listener.capture(self.frame), pilots, signature).symbols[
            :, self.frame.payload
        ]
        return messages.Received(design.design_id, symbols=y, estimates=design.matrix.conj().T @ y)
