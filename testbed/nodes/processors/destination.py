"""A destination locks to the relay, or without a relay to the source, and estimates the symbols as Cᴴy."""

from functools import partial

from fdaf.arrays import dagger
from fdaf.dsp.sync import Synchronised
from testbed.net import messages
from testbed.nodes.processors.base import Arrival, Incoming, as_replied
from testbed.nodes.processors.plan import Use
from testbed.nodes.processors.receiving import Receiving


class Destination(Receiving):
    """Has its own user's block of C."""

    def checked(self, design: messages.Stage) -> Use:
        shape = self._matrix("C", design.matrix, design.subbands, self.antennas).shape
        C = design.matrix.reshape(
            shape
        )  # in full precision, so that the stored C and y give the measured MSE
        sender = design.sender
        hears = self._matrix(
            f"the {sender}'s pilots", design.hears, design.subbands, self.link(sender).terms.shape[-1]
        )
        return Use(design.design_id, design.scheme, dagger(C), hears=hears, sender=sender)

    def process(self, number: int, arrival: Arrival) -> Incoming:
        use, frame = self.plan.use_at(number), self._synchronised(number, arrival)
        self._screen(arrival, frame)
        return Incoming(use, frame, partial(self._report, use, number, frame))

    def _report(self, use: Use, number: int, frame: Synchronised, share: float) -> messages.Received:
        assert use.matrix is not None
        y = frame.symbols.take(self.grid.at_payload(self.antennas))
        estimates, change = use.matrix @ y, self._change(use, number, frame, share)
        return messages.Received(use.design_id, None, as_replied(y), as_replied(estimates), change)
