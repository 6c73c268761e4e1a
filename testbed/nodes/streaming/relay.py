"""The relay sends each frame a whole number of frames after it has heard it, in step with the source's."""

from dataclasses import dataclass

import numpy as np
from msgspec import structs

from fdaf.dsp.faults import CaptureFault, Gap
from fdaf.dsp.streaming.cells import GUARD, TAPER
from fdaf.dsp.streaming.receiver import Heard
from fdaf.dsp.streaming.window import REACH, Place, Window
from fdaf.scheme import Scheme, forwarding_delay
from testbed.errors import InputError
from testbed.files.codec import recast
from testbed.net import messages
from testbed.nodes import loop_training, runaway
from testbed.nodes.front_end import FrontEnd
from testbed.nodes.loop_listener import LoopListener
from testbed.nodes.streaming.hearing import LOCKED_AFTER, LOST_AFTER, Hearing
from testbed.nodes.streaming.own_loop import OwnLoop, SentFrame, is_absent
from testbed.nodes.streaming.plan import Use
from testbed.nodes.streaming.streamer import Kept, Writes
from testbed.radios.base import Chunk

SLIP_AT = (
    0.6  # samples out of step with the source; over a half, so that noise does not make it slip to and fro
)
RECENTRE_AT = 0.75  # likewise, for the loop's delay against the canceller's middle


@dataclass(frozen=True, eq=False)
class _Waiting:
    """A frame that has been heard, and has yet to be forwarded."""

    use: Use
    symbols: np.ndarray
    kept: Kept


class RelayStreamer(Hearing):
    leader = "source"

    def __init__(
        self, front_end: FrontEnd, setup: messages.Prepare, order: messages.OpenStream, listener: LoopListener
    ) -> None:
        super().__init__(front_end, setup, order, listener)
        loop = self.links.get("relay")
        if loop is None and not self.timed:
            raise InputError(
                "it cannot hear its own transmitter, and without timestamps it needs that to time its frames; "
                "set measurement.mode to blocks"
            )
        self._amplifiers, self._silence = listener.amplifiers, np.zeros_like(self.sounding_block)
        self.loop = OwnLoop(
            self.cells, self.sounding_block, listener.structure, order.delay, order.follow_terms
        )
        self._waiting: dict[int, _Waiting] = {}
        self._in_step_from: int | None = None
        """The first frame that it has sent in step with the source's."""

    def take(self, chunk: Chunk) -> Writes:
        self.loop.unsent.extend(chunk.unsent)
        if not self.timed and (chunk.unsent or chunk.overflowed):
            self._doubt_lag()
        return super().take(chunk)

    def _doubt_lag(self) -> None:
        self.loop.sure, self._in_step_from = False, None
        self.loop.unsent.clear()

    def cleaned(self, first: int, end: int, *, checked: bool = True) -> np.ndarray:
        raw = self.heard.get(first, end)
        if checked and self.loop.canceller:
            if not self.loop.sure:
                raise Gap("the relay has lost track of its own signal in a gap")
            self.loop.check_sent(first, end)
        if (own := self.loop.expected(first, end)) is None:
            return raw
        left = raw - own
        if checked and is_absent(own, left):
            if not self.timed:
                self._doubt_lag()
            raise Gap("the relay's own frame has not left its radio")
        return left

    def search(self, first: int, end: int) -> None:
        """Its own frames come first, since they hide the source's. A gap may have moved them without a word."""
        use = self.plan.use_at(self.flywheel.number)
        lost = self.streak <= -LOST_AFTER and not self.timed
        if (lost or not self.loop.sure) and self.loop.frames and use.sends is not None:
            window, self.since_search = Window(self.heard.get(first, end), first), 0
            found = self.receiver_for("relay", use.sends).search(window, Place(0.0), self.flywheel.number)
            if found and (start := self.loop.start_of(found[1])) is not None:
                self.loop.found(self.loop.lag + round(found[0].start) - start, window.samples, first)
        if self.loop.sure or not self.loop.canceller:
            super().search(first, end)

    def sound(self, number: int, sender: messages.Sender, *, leads: bool) -> messages.Sounded:
        if sender == "source":
            return super().sound(number, sender, leads=True)
        loop, start = self.loop, self.loop.start_of(number)
        # Only if the source has sent its sounding frame is it sure to be silent now.
        if (
            start is None
            or not loop.sure
            or not self.was_sounded(number - 1)
            or abs(start - self.flywheel.start) > REACH
        ):
            raise Gap("the relay's sounding frame was out of step")
        first, end = Place(start).span(self.cells)
        loop.check_sent(first, end)
        raw = self.whole(first, end)
        self.screen(self.cleaned(first, end, checked=False), raw)
        fitted, sounded = self.fitted("relay", Window(raw, first, self.setup.sync.dc), Place(start))
        if abs(fitted.late) > REACH:
            raise Gap("the relay's sounding frame was out of step")
        shift = round(fitted.late) if abs(fitted.late) > RECENTRE_AT else 0
        loop.lag += shift
        body = self.heard.get(start + shift, start + shift + self.cells.frame.samples)
        trained = loop.train(
            body - body.mean(axis=1, keepdims=True) * self.setup.sync.dc, fitted.late - shift
        )
        surveyed = self.listener.channel("relay")
        probe = self.probe_of("relay", self.front_end.antennas, 1.0)
        sounded.pilots = loop_training.equivalent_pilots(trained, probe, lively=True)
        if surveyed.cancellation:
            structure = recast(trained.structure, messages.Structure)
            sounded.cancellation = structs.replace(surveyed.cancellation, structure=structure)
        return sounded

    def received(self, use: Use, number: int, heard: Heard, window: Window) -> None:
        self.loop.follow(number, heard)
        if use.matrix is None:
            return
        own = self.loop.frames.get(number)
        kept = Kept(trips=own.trips + 1 if own and own.use is use and own.trips is not None else 0)
        if number in use.kept:
            power = self._chain_power(window, heard)
            kept.detail = lambda _: messages.Received(
                use.design_id, power, change=self.change_of(use, number, heard, 1)
            )
        self._waiting[number + forwarding_delay(use.scheme, self.order.delay)] = _Waiting(
            use, heard.symbols, kept
        )

    def _chain_power(self, window: Window, heard: Heard) -> np.ndarray:
        """Return each antenna's power within the band before cancellation. Outside it, cancelling changes nothing."""
        raw = self.heard.get(window.first, window.first + window.samples.shape[1])
        in_band = np.vecdot(heard.symbols, heard.symbols).real.mean(axis=0, dtype=float) / self.cells.length
        return in_band + raw.var(axis=1) - window.samples.var(axis=1)

    def missed(self, use: Use, number: int, fault: CaptureFault) -> None:
        self.keep(use, number, Kept(fault))

    def after(self, number: int) -> Writes:
        """Every frame is written, silent or not: a radio without timestamps keeps its delay only while it is fed."""
        loop, period, out = self.loop, self.cells.period, number + self.order.delay
        waiting = self._waiting.pop(out, None)
        self._waiting = {later: frame for later, frame in self._waiting.items() if later == out + 1}
        wanted = self.flywheel.ahead(self.order.delay) - GUARD - loop.lag
        time = loop.sent.end if abs(wanted - loop.sent.end) < SLIP_AT else round(wanted)
        overlap = max(loop.sent.end - time, 0)
        if not self.ever_locked or overlap >= period or (self.timed and time + loop.lag < self.heard.end):
            return []
        frame, block = SentFrame(time, self.plan.use_at(out)), self._silence
        if overlap < TAPER:
            block = self._block(out, frame, waiting)
            loop.note(out, frame)
            if self._in_step_from is None and loop.sure:
                self._in_step_from = out
        loop.sent.put(time + overlap, block[:, overlap:])
        return [(block[:, overlap:], time + overlap)]

    def _block(self, number: int, frame: SentFrame, waiting: _Waiting | None) -> np.ndarray:
        use = frame.use
        if sounder := self.plan.sounder_at(number):
            return self.sounding_block if sounder == "relay" else self._silence
        if use.sends is None or not use.is_turn_of("relay", number):
            return self._silence
        heard_at = number - forwarding_delay(use.scheme, self.order.delay)
        try:
            if use.stopped:
                raise runaway.Runaway(use.stopped)
            if waiting is None or waiting.use is not use:
                # A filler with the design's covariance keeps the loop near its steady state.
                frame.trips = 0
                return self._limited(frame, self.spectrum_of(use.sends, number), np.zeros(1))
            block = self._forwarded(number, frame, waiting, use.sends)
        except runaway.Runaway as fault:
            use.stopped, frame.trips, frame.spectrum = str(fault), None, None
            self.keep(use, heard_at, Kept(fault.with_traceback(None)))
            return self._silence
        self.keep(use, heard_at, waiting.kept)
        return block

    def _forwarded(self, number: int, frame: SentFrame, waiting: _Waiting, sends: np.ndarray) -> np.ndarray:
        use, kept = waiting.use, waiting.kept
        payload = use.matrix @ waiting.symbols.take(self.cells.at_payload(waiting.symbols.shape[1]))
        chain_power = np.vecdot(payload, payload).real.mean(axis=0, dtype=float) / payload.shape[-1]
        runaway.check_mean(chain_power, self.front_end.tuned.power_limit)
        # The pilots follow the payload's power, so that the frame loads the amplifier evenly.
        share = chain_power.sum() * len(sends) / (float(np.vdot(sends, sends).real) or np.inf)
        frame.trips = kept.trips
        kept.span, kept.sent = (
            (frame.time, frame.time + self.cells.period),
            messages.Sent(use.design_id, chain_power),
        )
        return self._limited(
            frame, self.spectrum_of(np.float32(share**0.5) * sends, number, payload), chain_power
        )

    def _limited(self, frame: SentFrame, spectrum: np.ndarray, chain_power: np.ndarray) -> np.ndarray:
        """Return a frame's samples, levelled and clipped; or raise Runaway."""
        block, frame.spectrum, tuned = self.cells.block(spectrum), spectrum, self.front_end.tuned
        power = block.real**2 + block.imag**2
        peaks = power.max(axis=1)
        if chain_power.any():
            runaway.check_peaks(peaks, chain_power, tuned.power_limit)
        if self._amplifiers:
            power /= np.float32(tuned.power_limit)
            block *= self._amplifiers.scales(
                tuned.power_limit * np.vecdot(power, power) / (power.sum(axis=1) + 1e-30)
            )
        return self.front_end.clipped(block) if peaks.max() > tuned.tx_full_scale else block

    def position(self) -> tuple[int, int, bool]:
        number, since = self.flywheel.number, self._in_step_from
        # By then the destinations have noticed that its frames have moved.
        in_step = since is not None and number > since + 2 * LOST_AFTER
        return number, number + self.order.delay, in_step and self.streak >= LOCKED_AFTER

    def is_over(self, number: int) -> bool:
        scheme = self.plan.use_at(number).scheme
        return scheme is Scheme.NO_RELAY or self.flywheel.number > number + forwarding_delay(
            scheme, self.order.delay
        )
