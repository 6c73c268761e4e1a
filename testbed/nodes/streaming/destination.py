"""A destination tracks the relay's frames, or without a relay the source's."""

from testbed.nodes.processors.base import Incoming
from testbed.nodes.streaming.receiving import LOCKED_AFTER, ReceivingStreamer
from testbed.nodes.streaming.streamer import Kept


class DestinationStreamer(ReceivingStreamer):
    transmits = False
    leader = "relay"

    def received(self, number: int, incoming: Incoming) -> None:
        self.keep(incoming.use, number, Kept(incoming=incoming))

    def position(self) -> tuple[int, int, bool]:
        return self.tracking_loop.number, self.tracking_loop.number, self.streak >= LOCKED_AFTER

    def is_over(self, number: int) -> bool:
        return self.tracking_loop.number > number
