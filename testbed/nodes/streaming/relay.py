"""The relay sends each frame a whole number of frames after it has heard it, in step with the source's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fdaf.dsp.canceller import Cancellation
from fdaf.dsp.faults import CaptureFault, Gap
from fdaf.dsp.streaming.grid import GUARD, TAPER
from fdaf.dsp.streaming.kernels import kernels
from fdaf.dsp.streaming.plain import CLEAR
from fdaf.dsp.streaming.receiver import Heard
from fdaf.dsp.streaming.window import REACH, Place, Window
from fdaf.dsp.symbols import Sender
from fdaf.scheme import Scheme, forwarding_delay
from testbed.errors import InputError
from testbed.net import messages
from testbed.nodes import loop_training, runaway
from testbed.nodes.front_end import FrontEnd
from testbed.nodes.loop_listener import LoopListener
from testbed.nodes.streaming.hearing import LOCKED_AFTER, LOST_AFTER, Hearing
from testbed.nodes.streaming.plan import Use
from testbed.nodes.streaming.self_interference import SelfInterference, SentFrame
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
        self.loop = SelfInterference(
            self.grid, self.sounding_block, listener.structure, order.delay, order.follow_terms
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

    def cleaned(self, raw: Window, *, checked: bool = True) -> Window:
        loop, count = self.loop, raw.samples.shape[1]
        if not loop.trained:
            return raw
        if checked:
            if not loop.sure:
                raise Gap("the relay has lost track of its own signal in a gap")
            loop.check_sent(raw.first, raw.first + count)
        left, own, along = loop.cancelled(raw.samples, raw.first)
        window = Window(left, raw.first, self.setup.sync.dc)
        # Taking out a signal that was not there adds it.
        if checked and -along > own / 2 and along**2 > CLEAR**2 * own * window.power.sum():
            if not self.timed:
                self._doubt_lag()
            raise Gap("the relay's own frame has not left its radio")
        return window

    def search(self, first: int, end: int) -> None:
        """Its own frames come first, since they hide the source's. A gap may have moved them without a word."""
        use = self.plan.use_at(self.tracking_loop.number)
        lost = self.streak <= -LOST_AFTER and not self.timed
        if (lost or not self.loop.sure) and self.loop.frames and use.sends is not None:
            window, self.since_search = self.raw(first, end), 0
            found = self.receiver_for("relay", use.sends).search(
                window, Place(0.0), self.tracking_loop.number
            )
            if found and (start := self.loop.start_of(found[1])) is not None:
                self.loop.found(self.loop.lag + round(found[0].start) - start, window.samples, first)
        if self.loop.sure or not self.loop.trained:
            super().search(first, end)

    def sound(self, number: int, sender: Sender, *, leads: bool) -> messages.Sounded:
        if sender == "source":
            return super().sound(number, sender, leads=True)
        loop, start = self.loop, self.loop.start_of(number)
        # Only if the source has sent its sounding frame is it sure to be silent now.
        if (
            start is None
            or not loop.sure
            or not self.was_sounded(number - 1)
            or abs(start - self.tracking_loop.start) > REACH
        ):
            raise Gap("the relay's sounding frame was out of step")
        first, end = Place(start).span(self.grid)
        loop.check_sent(first, end)
        raw = self.whole(first, end)
        self.screened(self.cleaned(raw, checked=False), raw, raw)
        fitted, sounded = self.fitted("relay", raw, Place(start))
        if abs(fitted.late) > REACH:
            raise Gap("the relay's sounding frame was out of step")
        shift = round(fitted.late) if abs(fitted.late) > RECENTRE_AT else 0
        loop.lag += shift
        body = self.heard.get(start + shift, start + shift + self.grid.frame.samples)
        loop.train(body - body.mean(axis=1, keepdims=True) * self.setup.sync.dc, fitted.late - shift)
        assert loop.trainer
        trained = loop.trainer.blank
        probe = self.probe_of("relay", self.front_end.antennas, 1.0)
        sounded.pilots = loop_training.equivalent_pilots(trained, probe)
        sounded.cancellation = self.listener.channel("relay").cancellation
        return sounded

    def received(self, use: Use, number: int, heard: Heard, cancelled: np.ndarray) -> None:
        self.loop.follow(number, heard)
        if use.matrix is None:
            return
        own = self.loop.frames.get(number)
        kept = Kept(trips=own.trips + 1 if own and own.use is use and own.trips is not None else 0)
        kept.detail = partial(self._detail, use, number, heard, cancelled, self.loop.cancellation)
        self._waiting[number + forwarding_delay(use.scheme, self.order.delay)] = _Waiting(
            use, heard.symbols, kept
        )

    def _detail(
        self,
        use: Use,
        number: int,
        heard: Heard,
        cancelled: np.ndarray,
        cancellation: Callable[[], Cancellation | None],
        _: float,
    ) -> messages.Received:
        """A chain's power counts within the band. Outside it, cancelling changes nothing."""
        power = np.mean(np.abs(heard.symbols) ** 2, axis=(0, 2)) + cancelled
        return messages.Received(
            use.design_id, power, change=self.change_of(use, number, heard, 1.0), cancellation=cancellation()
        )

    def missed(self, use: Use, number: int, fault: CaptureFault) -> None:
        self.keep(use, number, Kept(fault))

    def after(self, number: int) -> Writes:
        """Every frame is written, silent or not: a radio without timestamps keeps its delay only while it is fed."""
        loop, period, out = self.loop, self.grid.period, number + self.order.delay
        waiting = self._waiting.pop(out, None)
        self._waiting = {later: frame for later, frame in self._waiting.items() if later == out + 1}
        wanted = self.tracking_loop.ahead(self.order.delay) - GUARD - loop.lag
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
                return self._limited(frame, self.symbols_of(use.sends, number), None)
            block = self._forwarded(number, frame, waiting, use.sends)
        except runaway.Runaway as fault:
            use.stopped, frame.trips, frame.symbols = str(fault), None, None
            self.keep(use, heard_at, Kept(fault.with_traceback(None)))
            return self._silence
        self.keep(use, heard_at, waiting.kept)
        return block

    def _forwarded(self, number: int, frame: SentFrame, waiting: _Waiting, sends: np.ndarray) -> np.ndarray:
        use, kept, known = waiting.use, waiting.kept, self.known_symbols(sends, number)
        symbols, chain_power = kernels().forwarded(self.grid, use.matrix, waiting.symbols, sends, known)
        runaway.check_mean(chain_power, self.front_end.tuned.power_limit)
        frame.trips = kept.trips
        kept.span, kept.sent = (
            (frame.time, frame.time + self.grid.period),
            messages.Sent(use.design_id, chain_power),
        )
        return self._limited(frame, symbols, chain_power)

    def _limited(self, frame: SentFrame, symbols: np.ndarray, chain_power: np.ndarray | None) -> np.ndarray:
        """Return a frame's samples, levelled and clipped; or raise Runaway. chain_power: None for a filler."""
        (block, peaks, levels), tuned = kernels().block(self.grid, symbols), self.front_end.tuned
        frame.symbols, peak = symbols, max(peaks.tolist())
        if chain_power is not None and peak > runaway.PEAK * tuned.power_limit:
            runaway.check_peaks(peaks, chain_power, tuned.power_limit)
        if self._amplifiers:
            for parts, scale in zip(block.view(np.float32), self._amplifiers.scales(levels), strict=True):
                parts *= scale
        return self.front_end.clipped(block) if peak > tuned.tx_full_scale else block

    def position(self) -> tuple[int, int, bool]:
        number, since = self.tracking_loop.number, self._in_step_from
        # By then the destinations have noticed that its frames have moved.
        in_step = since is not None and number > since + 2 * LOST_AFTER
        return number, number + self.order.delay, in_step and self.streak >= LOCKED_AFTER

    def is_over(self, number: int) -> bool:
        scheme = self.plan.use_at(number).scheme
        return scheme is Scheme.NO_RELAY or self.tracking_loop.number > number + forwarding_delay(
            scheme, self.order.delay
        )
