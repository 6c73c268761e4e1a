"""The node's side of the block transport: it repeats a block, and finds another node's frames in a capture.

A block is one frame, or a train of test frames between their guards. A capture starts anywhere in it, so it is a frame
longer than the block, and then holds each frame whole.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from fdaf.dsp.acquire import BORDER, acquire, capture_length
from fdaf.dsp.faults import Burst, Clipped, Gap, NoFrame
from fdaf.dsp.grid import GUARD, guarded, period_of
from fdaf.dsp.interference import InterferenceDetector
from fdaf.dsp.probe import Probe
from fdaf.dsp.self_interference import Phase, RepeatedSelfInterference
from fdaf.dsp.symbols import Sender
from fdaf.dsp.waveform import OVERSAMPLING, PREAMBLE, SLOT_SAMPLES, frame_of
from fdaf.dsp.window import MARGIN, Place, Window
from fdaf.estimation.hardware import decibels
from fdaf.estimation.observation import Observation
from fdaf.estimation.sounder import DELAYS, ProbeFit
from testbed.errors import InputError
from testbed.net import messages
from testbed.nodes.front_end import NEW_BAND_HZ, FrontEnd
from testbed.nodes.processors.base import Arrival, FrameProcessor, Incoming
from testbed.nodes.processors.receiving import Receiving
from testbed.nodes.processors.relay import Relay
from testbed.nodes.processors.runaway import Runaway
from testbed.radios.base import Tuning

T = TypeVar("T")
ATTEMPTS = 8  # captures in a row that bursts may hit
STEADY_CAPTURES, REMEMBERED = 3, 32  # as `InterferenceDetector` takes them
LEVEL_SAMPLES = 4096
REACH = int(DELAYS[-1])  # samples by which a frame may lie from where it was acquired
MARK = slice(
    OVERSAMPLING * PREAMBLE, 2 * OVERSAMPLING * PREAMBLE
)  # of a test frame: what follows the preamble


@dataclass(frozen=True)
class _RepeatedLoopback:
    """Fits `Loopback`, for a relay that repeats the block `sent`."""

    relay: Relay
    sent: np.ndarray
    found: RepeatedSelfInterference
    first: int

    def cancelled(self, raw: Window) -> Window:
        assert self.relay.canceller.filter
        return Window(self.found.cancelled(self.relay.canceller.filter), self.first, self.relay.setup.sync.dc)

    def beside(self, number: int, place: Place) -> tuple[np.ndarray, float]:
        own = Window(self.found.arriving(self.sent), self.first, dc=False)
        return own.symbols(self.relay.grid, place._replace(offset=0.0)), 0.0


class Repeater:
    """Serves one trial. places: where each transmitter's last frame lay, for its sample clock and its CFO."""

    def __init__(self, front_end: FrontEnd, setup: messages.Prepare) -> None:
        self._front_end, self.setup, self._sync = front_end, setup, setup.sync
        self._tuning: Tuning | None = None
        self.places: dict[Sender, Place] = {}
        self.detector = InterferenceDetector(STEADY_CAPTURES, REMEMBERED)

    def retuned(self, tuning: Tuning) -> None:
        """The controller tunes all carriers to one. The sample clocks stay apart."""
        self.places = {sender: Place(0.0, place.step) for sender, place in self.places.items()}
        before, self._tuning = self._tuning, tuning
        same = before and (before.rx_gain_db, before.sample_rate_hz) == (
            tuning.rx_gain_db,
            tuning.sample_rate_hz,
        )
        if not (before and same and abs(before.frequency_hz - tuning.frequency_hz) <= NEW_BAND_HZ):
            self.detector.forget()

    def send_probe(self, probe: Probe) -> None:
        self._front_end.transmit(probe.block)

    def send_train(self, probes: Sequence[Probe]) -> None:
        self._front_end.transmit(np.hstack([guarded(probe.block) for probe in probes]))

    def send_block(self, processor: FrameProcessor, number: int) -> messages.Sent:
        """Repeat a design's frame. The relay mutes if that would run away."""
        try:
            frame = processor.transmit(number)
        except Runaway:
            self._front_end.mute()
            raise
        if frame is None or not (frame.sent or number == frame.use.first):
            raise InputError(f"it has nothing to send as block {number}")
        body = frame.samples[:, GUARD:-GUARD]
        self._front_end.transmit(body)
        return frame.sent or messages.Sent(frame.use.design_id, np.mean(np.abs(body) ** 2, axis=1))

    def receive_block(self, processor: Receiving, number: int, pilot_share: float) -> messages.Received:
        use, frame = processor.plan.use_at(number), processor.grid.frame
        assert use.synchroniser
        expected, sent = use.synchroniser.expected(number), self._front_end.sent
        mark = slice(0, OVERSAMPLING * frame.preamble)

        def received() -> Incoming:
            raw = self._capture(capture_length(frame.samples, frame.samples))
            loopback = self._loopback(processor, raw, sent)
            clean = loopback.cancelled(raw) if loopback else raw
            last = self.places.get(use.sender)
            search = partial(
                acquire, clean.centred, expected, mark, frame.samples, self._sync, last, arriving=True
            )
            with self._blaming_bursts(raw):
                place = self._found(use.sender, search, raw, clean)
                return processor.process(number, self._arrival(processor, raw, place, frame.samples, sent))

        incoming = self._despite_bursts(received)
        self.places[use.sender] = incoming.frame.place
        return incoming.report(pilot_share)

    def receive_probe(self, processor: Receiving, probe: Probe) -> tuple[Arrival, ProbeFit]:
        """Return a repeated test frame, synchronised."""

        def received() -> tuple[Arrival, ProbeFit]:
            raw = self._capture(capture_length(probe.frame.samples, probe.frame.samples))
            with self._blaming_bursts(raw):
                place = self._found(
                    probe.sender, partial(self._acquired, raw, [probe], probe.frame.samples), raw, raw
                )
                return self._fitted(processor, probe, self._arrival_of(processor, probe, raw, place))

        return self._despite_bursts(received)

    def receive_train(self, processor: Receiving, probes: Sequence[Probe]) -> list[Observation | None]:
        """Return what each of a train's frames shows, or None for one that is too faint.

        A capture serves one frame after another, until one fails. Only its second failure counts, since a gap may
        have moved it.
        """
        samples, period = probes[0].frame.samples, period_of(probes[0].frame.symbols)
        whole = len(probes) * period
        captured: list[tuple[Window, Place]] = []

        def received(index: int) -> tuple[Arrival, ProbeFit]:
            if not captured:
                raw = self._capture(capture_length(samples, whole))
                search = partial(self._acquired, raw, probes, whole)
                captured.append((raw, self._found(probes[0].sender, search, raw, raw)))
            raw, first = captured.pop()
            start = BORDER + (first.start - BORDER + index * period * first.step) % (whole * first.step)
            found = self._arrival_of(processor, probes[index], raw, first._replace(start=start))
            captured.append((raw, first))
            try:
                return self._fitted(processor, probes[index], found)
            except Burst:
                captured.clear()
                raise

        observations: list[Observation | None] = []
        for index, probe in enumerate(probes):
            for last_try in (False, True):
                try:
                    fitted = self._despite_bursts(partial(received, index))
                    observations.append(processor.observe(probe, *fitted))
                    break
                except (NoFrame, Gap) as fault:
                    if not captured or (last_try and isinstance(fault, Gap)):
                        raise
                    observations += [None] * last_try
                    del captured[last_try:]
        return observations

    def _acquired(self, raw: Window, probes: Sequence[Probe], whole: int) -> Place:
        """Return where a block's first test frame lies, from the loudest of any antenna or beam that is found."""
        sender = probes[0].sender
        own, period = sender == self._front_end.name, whole // len(probes)
        options, last = (
            (replace(self._sync, carrier=False), Place(0.0)) if own else (self._sync, self.places.get(sender))
        )
        by_power = sorted(enumerate(probes), key=lambda one: one[1].power)
        loudest = {(probe.antenna, probe.beam): index for index, probe in by_power}
        for index in sorted(loudest.values(), key=lambda index: -probes[index].power):
            try:
                place = acquire(
                    raw.centred,
                    probes[index].block[probes[index].active[: probes[index].streams]],
                    MARK,
                    whole,
                    options,
                    last,
                )
                return place._replace(start=place.start - index * period * place.step)
            except NoFrame as fault:
                missed = fault
        raise missed

    def _fitted(self, processor: Receiving, probe: Probe, arrival: Arrival) -> tuple[Arrival, ProbeFit]:
        fit = processor.fit(probe, arrival)
        self.places[probe.sender] = fit.place
        return arrival, fit

    def _found(self, sender: Sender, search: Callable[[], Place], raw: Window, clean: Window) -> Place:
        """Return what a search finds; or raise the likeliest reason why it finds nothing."""
        try:
            return search()
        except NoFrame as fault:
            last = self.places.get(sender)
            self._check(raw, clean, clean, self._sync.widest_offset if last is None else last.offset)
            raise NoFrame(f"no frame from the {sender}: {fault}") from None

    def _arrival_of(self, processor: Receiving, probe: Probe, raw: Window, place: Place) -> Arrival:
        """The relay's own test frame gets the timing of the canceller, once that has been trained."""
        own = processor.transmitter.clipped(probe.block) if probe.sender == processor.name else None
        arrival = self._arrival(processor, raw, place, probe.frame.samples, own, all_wanted=True)
        if not isinstance(arrival.loopback, _RepeatedLoopback):
            return arrival
        start = arrival.raw.first + arrival.loopback.found.lag
        if abs(start - place.start) > REACH:
            raise NoFrame("the relay's test frame is not where it should be")
        return replace(arrival, place=Place(start))

    def _arrival(
        self,
        processor: Receiving,
        capture: Window,
        place: Place,
        samples: int,
        sent: np.ndarray | None,
        *,
        all_wanted: bool = False,
    ) -> Arrival:
        """Cut a frame out. The relay's own signal is acquired in just these samples, since a gap may precede them."""
        first = round(place.start) - REACH - MARGIN
        end = round(place.start + samples * place.step) + REACH + MARGIN
        raw = Window(capture.samples[:, first:end], first, self._sync.dc)
        loopback = self._loopback(processor, raw, sent)
        clean = loopback.cancelled(raw) if loopback else raw
        frame = Window(clean.period(round(place.start), samples), round(place.start))
        self._check(raw, frame, raw if all_wanted else frame, place.offset)
        in_band = self.detector.check_in_band if self.setup.screen else None
        return Arrival(raw, clean, place, acquired=True, loopback=loopback, screen=in_band)

    def _loopback(
        self, processor: Receiving, raw: Window, sent: np.ndarray | None
    ) -> _RepeatedLoopback | None:
        if sent is None or not isinstance(processor, Relay) or not (canceller := processor.canceller).filter:
            return None
        phase: Phase = "fixed" if not self._sync.phase else "noisy" if canceller.noisy_phase else "steady"
        found = RepeatedSelfInterference(raw.centred, sent, canceller.filter, canceller.fraction, phase)
        return _RepeatedLoopback(processor, sent, found, raw.first)

    def _capture(self, count: int) -> Window:
        return Window(self._front_end.capture(count), 0, self._sync.dc)

    def _check(self, raw: Window, clean: Window, wanted: Window, offset: float) -> None:
        """Raise CaptureFault unless the samples can be used. A burst comes first, since it may be what clips."""
        self._screen(raw, clean, wanted, offset)
        self._check_range(raw)

    def _check_range(self, raw: Window) -> None:
        self._front_end.check(raw.samples)
        if not raw.samples.any(axis=1).all():
            raise Gap("a receive channel gives nothing but zeros")

    def _screen(self, raw: Window, clean: Window, wanted: Window, offset: float) -> None:
        if self.setup.screen:
            self.detector.check(clean.samples, raw.mean_power, wanted.mean_power, abs(offset))

    def _screen_steady(self, capture: Window) -> None:
        """Raise Burst unless the power is steady, as it is in silence and under a repeated frame."""
        if self.setup.screen:
            samples = capture.centred[:, : capture.samples.shape[1] // SLOT_SAMPLES * SLOT_SAMPLES]
            self.detector.check_in_band(samples.reshape(len(samples), -1, SLOT_SAMPLES))

    @contextlib.contextmanager
    def _blaming_bursts(self, capture: Window) -> Iterator[None]:
        """A burst inside the band can hide a frame or break its pilots, before their errors have been seen."""
        try:
            yield
        except (NoFrame, Gap, Clipped):
            self._screen_steady(capture)
            raise

    @staticmethod
    def _despite_bursts(capture: Callable[[], T]) -> T:
        for _ in range(ATTEMPTS - 1):
            with contextlib.suppress(Burst):
                return capture()
        return capture()

    def _unsynchronised(self, count: int, offset: float) -> Window:
        raw = self._capture(count)
        self._screen(raw, raw, raw, offset)
        self._screen_steady(raw)
        self._check_range(raw)
        return raw

    def noise(self, frames: int) -> messages.Noise:
        frame = frame_of(self.setup.frame_symbols)
        captures = [
            self._despite_bursts(partial(self._unsynchronised, frame.samples, 0.0)) for _ in range(frames)
        ]
        seen = [Observation.of_silence(frame.demodulate(one.samples)) for one in captures]
        return messages.Noise(seen, self._front_end.converter_steps)

    def level(self) -> messages.Level:
        """The carriers may be anywhere in the range that is searched."""

        def level() -> messages.Level:
            raw = self._capture(LEVEL_SAMPLES)
            dbfs = decibels(float(raw.power.max()) / self._front_end.tuned.rx_full_scale)
            self._screen(raw, raw, raw, self._sync.widest_offset)
            self._screen_steady(raw)
            try:
                self._front_end.check(raw.samples)
            except Clipped:
                return messages.Level(dbfs, clipped=True)
            return messages.Level(dbfs, clipped=False)

        return self._despite_bursts(level)
