"""The receiving half of a node that streams: it follows the frames, sounds the links, and searches after a gap."""

from abc import abstractmethod
from collections import deque
from dataclasses import replace

import numpy as np

from fdaf.dsp.acquire import SyncOptions
from fdaf.dsp.faults import FULL_SCALE, Burst, CaptureFault, Gap, NoFrame, check_capture
from fdaf.dsp.screen import Bursts
from fdaf.dsp.streaming.numbering import numbering_of
from fdaf.dsp.streaming.receiver import Heard, Receiver
from fdaf.dsp.streaming.sounder import Fitted, Sounder
from fdaf.dsp.streaming.watch import Watch
from fdaf.dsp.streaming.window import Place, Window
from fdaf.dsp.symbols import Sender
from fdaf.dsp.sync import Lock
from fdaf.estimation.response import pilots_for, shapes_on_bins
from fdaf.estimation.tracking import channel_change
from testbed.net import messages
from testbed.nodes.front_end import FrontEnd
from testbed.nodes.listener import Listener, response_of
from testbed.nodes.streaming.history import History
from testbed.nodes.streaming.plan import Use
from testbed.nodes.streaming.streamer import Streamer, Writes
from testbed.nodes.streaming.tracking_loop import TrackingLoop
from testbed.radios.base import Chunk
from testbed.settings.root import SENDERS

LOCKED_AFTER = 2  # frames in a row that were heard
LOST_AFTER = 2  # and that were not
SEARCH_EVERY = 3  # frames; odd, so that it meets both turns of half duplex
HELD_FRAMES = 4


class Hearing(Streamer):
    """listener: has what the calibration has found. leader: whom it follows until the first design."""

    leader: Sender

    def __init__(
        self, front_end: FrontEnd, setup: messages.Prepare, order: messages.OpenStream, listener: Listener
    ) -> None:
        super().__init__(front_end, setup, order)
        self._full_scale = front_end.tuned.rx_full_scale**0.5
        self.listener, self._sync = listener, setup.sync
        heard = [name for name in SENDERS if name == self.leader or listener.has_sounded(name)]
        self.links = {name: listener.channel(name) for name in heard}
        """Each as it was last sounded, and fetched."""
        self._sounders = {name: self._sounder(name, sounded) for name, sounded in self.links.items()}
        locks: dict[str, Lock] = {name: listener.lock(name) for name in self.links if name != front_end.name}
        self.tracking_loop = TrackingLoop(self.grid.period, locks, self._sync)
        self.heard = History(front_end.antennas, HELD_FRAMES * self.grid.period, self._full_scale)
        self.streak, self.ever_locked = -LOST_AFTER, False
        """How many frames in a row have been heard; or, below zero, missed."""
        self.since_search = 0
        self._gaps: deque[tuple[int, int]] = deque(maxlen=16)
        self._watch, self._bursts = Watch(), [0, 0, 0.0]
        self._soundings: dict[int, messages.Sounded | CaptureFault] = {}
        idle = self.plan.uses[0]
        idle.sender, idle.hears = self.leader, self.even(self.links[self.leader].H.shape[1], 1.0)
        self.bound(idle)
        self._next = self._span()

    def options_for(self, sender: str) -> SyncOptions:
        phase_noise = self.listener.channel(sender).phase_noise
        return replace(self._sync, phase_step=phase_noise.step if phase_noise else 0.0)

    def _sounder(self, sender: Sender, sounded: messages.Sounded) -> tuple[Sounder, int]:
        """Return it with the number of its pilots. The link keeps the terms that the calibration has chosen."""
        antennas, terms = sounded.H.shape[1], len(response_of(sounded).terms)
        probe = self.probe_of(sender, antennas, self.order.powers[sender])
        frame, pilots = probe.frame, max(self.order.pilot_symbols, antennas)
        used = pilots_for(terms, antennas, pilots, frame) if terms > 1 else min(pilots, frame.symbols)
        positions = np.concatenate([frame.payload, frame.known])[:used]
        return Sounder(probe, shapes_on_bins(frame, terms), positions, self.options_for(sender)), used

    def receiver_for(self, sender: Sender, precoder: np.ndarray) -> Receiver:
        channel = response_of(self.links[sender]).in_subbands(self.grid.frame)
        return Receiver(self.grid, sender, channel @ precoder, self.options_for(sender))

    def bound(self, use: Use) -> Use:
        if use.hears is not None:
            use.response, use.receiver = (
                response_of(self.links[use.sender]),
                self.receiver_for(use.sender, use.hears),
            )
        return use

    def _span(self) -> tuple[int, int]:
        return self.tracking_loop.place(self.plan.use_at(self.tracking_loop.number).sender).span(self.grid)

    def wanted(self) -> int:
        return min(self._next[1] - self.heard.end, 2 * self.grid.period)

    def take(self, chunk: Chunk) -> Writes:
        assert chunk.samples is not None
        if chunk.overflowed or chunk.time > self.heard.end > 0:
            self._gaps.append((self.heard.end, chunk.time))
            if not self.timed:
                self.streak, self.since_search = -LOST_AFTER, 0
        self.heard.put(chunk.time, chunk.samples)
        writes: Writes = []
        while self._next[1] <= self.heard.end:
            writes += self._step(*self._next)
            self._next = self._span()
        return writes

    def _step(self, first: int, end: int) -> Writes:
        number = self.tracking_loop.number
        use = self.plan.use_at(number)
        if sender := self.plan.sounder_at(number):
            self._note_sounding(number, sender, use)
        elif use.receiver and use.is_turn_of(use.sender, number):
            self._hear(use, use.receiver, number, (first, end))
        writes = self.after(number)
        self.tracking_loop.advance(use.sender)
        self.since_search += 1
        if self.since_search >= SEARCH_EVERY and end > self.heard.end - 2 * self.grid.period:
            self.search(first - self.grid.period, end)
        return writes

    def after(self, number: int) -> Writes:
        """Return what is to be sent once this frame has passed."""
        return []

    def cleaned(self, raw: Window, *, checked: bool = True) -> Window:
        """Return the samples less the node's own signal; or, if checked, raise Gap."""
        return raw

    def raw(self, first: int, end: int) -> Window:
        return Window(self.heard.get(first, end), first, self.setup.sync.dc)

    def whole(self, first: int, end: int) -> Window:
        """Return samples as they came, or raise Gap or Clipped."""
        for start, stop in self._gaps:
            if start < end and first < stop:
                raise Gap("the receiver overflowed")
        raw = self.raw(first, end)
        if not raw.peak < FULL_SCALE * self._full_scale:
            check_capture(raw.samples / np.float32(self._full_scale))
        return raw

    def screened(self, window: Window, raw: Window, wanted: Window) -> Window:
        """Return the window, or raise Burst if another system has sent into it. wanted: whichever of the two is."""
        if self.setup.screen:
            self._bursts[0] += 1
            powers = (sum(one.power.tolist()) / len(one.power) for one in (raw, wanted))
            if (power := self._watch.burst(window.samples, *powers)) is not None:
                self._bursts[1:] = self._bursts[1] + 1, self._bursts[2] + power
                raise Burst(
                    "bursts hit the frames. `testbed doctor` names a quieter frequency; or raise measurement.retries"
                )
        return window

    def bursts(self) -> Bursts:
        frames, hit, energy = self._bursts
        return Bursts(int(frames), int(hit), energy / max(hit, 1))

    def _hear(self, use: Use, receiver: Receiver, number: int, span: tuple[int, int]) -> None:
        try:
            if not self.ever_locked:
                raise NoFrame(f"no frame from the {use.sender}")
            raw, anew = self.whole(*span), receiver.fresh
            window = self.cleaned(raw)
            # Until the first design nothing is scored, and the relay's frames may still overlap the source's.
            window = window if use.matrix is None else self.screened(window, raw, window)
            heard = receiver.receive(window, self.tracking_loop.place(use.sender), number)
        except CaptureFault as fault:
            if not isinstance(fault, Burst):
                self.streak = min(self.streak, 0) - 1
                self.lost += self.ever_locked and use.matrix is not None
            self.missed(use, number, fault.with_traceback(None))
        else:
            self.streak = max(self.streak, 0) + 1
            self.tracking_loop.correct(use.sender, heard.place.start + heard.late, heard.turn, anew=anew)
            self.received(use, number, heard, raw.power - window.power)

    @abstractmethod
    def received(self, use: Use, number: int, heard: Heard, cancelled: np.ndarray) -> None:
        """cancelled: the power that `cleaned` has taken off each antenna."""

    @abstractmethod
    def missed(self, use: Use, number: int, fault: CaptureFault) -> None: ...

    def search(self, first: int, end: int) -> None:
        """Look for a frame in these samples if the last few were lost."""
        use = self.plan.use_at(self.tracking_loop.number)
        if self.streak > -LOST_AFTER or use.receiver is None:
            return
        window, self.since_search = self.cleaned(self.raw(first, end), checked=False), 0
        if found := use.receiver.search(
            window, self.tracking_loop.place(use.sender), self.tracking_loop.number
        ):
            place, number = found
            if self.ever_locked and use.matrix is not None:
                self.lost += max(number + 1 - self.tracking_loop.number, 0)
            self.tracking_loop.jump(number, place.start)
            self.tracking_loop.advance(use.sender)
            self.streak, self.ever_locked = 0, True

    def _note_sounding(self, number: int, sender: Sender, use: Use) -> None:
        self._soundings = {
            earlier: found for earlier, found in self._soundings.items() if earlier > number - 2
        }
        if sender in self.links:
            try:
                self._soundings[number] = self.sound(number, sender, leads=sender == use.sender)
            except CaptureFault as fault:
                self._soundings[number] = fault.with_traceback(None)

    def sound(self, number: int, sender: Sender, *, leads: bool) -> messages.Sounded:
        """Return a link from another node, or raise CaptureFault. leads: whether the timing follows that node."""
        place = self.tracking_loop.place(sender)
        raw = self.whole(*place.span(self.grid))
        fitted, sounded = self.fitted(sender, self.screened(self.cleaned(raw), raw, raw), place)
        self.tracking_loop.retune(sender, fitted.turn, 1 / 4 * (not leads))
        if leads:
            self.tracking_loop.retime(place.start + fitted.late)
        return sounded

    def fitted(self, sender: Sender, window: Window, place: Place) -> tuple[Fitted, messages.Sounded]:
        sounder, pilots = self._sounders[sender]
        fitted = sounder.fit(window, place)
        terms = fitted.terms
        return fitted, messages.Sounded(terms[0], pilots, response=terms if len(terms) > 1 else None)

    def was_sounded(self, number: int) -> bool:
        return isinstance(self._soundings.get(number), messages.Sounded)

    def estimates(self, number: int) -> dict[Sender, messages.Sounded]:
        """A direct link that has faded away is no fault, and keeps its last estimate."""
        links = dict(self.links)
        for sender in links:
            found = self._soundings.get(number + (sender == "relay"), Gap("the sounding was lost in a gap"))
            if isinstance(found, messages.Sounded):
                links[sender] = found
            elif not (isinstance(found, NoFrame) and (self.leader, sender) == ("relay", "source")):
                raise found
        self.links = links
        return links

    def change_of(self, use: Use, number: int, heard: Heard, share: float) -> np.ndarray:
        """Return by how much a frame's pilots show the channel to differ from the sounded one."""
        assert use.hears is not None
        assert use.response is not None
        grid, frame = self.grid, self.grid.frame
        known = share**0.5 * use.hears @ numbering_of(grid, use.sender, use.hears.shape[-1]).symbols(number)
        sent = grid.by_position(grid.assemble(known, 0))
        unexplained = grid.by_position(heard.symbols) - use.response.applied(frame, sent)
        return channel_change(frame, unexplained[:, frame.known], sent[:, frame.known])
