"""The receiving half of a node: it locks to senders, and keeps what it has learnt of their channels."""

import numpy as np

from fdaf.dsp.acquire import SyncOptions
from fdaf.dsp.faults import NoFrame
from fdaf.dsp.probe import Probe
from fdaf.dsp.symbols import Pilots
from fdaf.dsp.sync import Lock, Reception, receive
from fdaf.dsp.waveform import Frame
from fdaf.estimation.changes import Changes, find_changes
from fdaf.estimation.channel import least_squares
from fdaf.estimation.observation import Observation
from testbed.errors import InputError
from testbed.files.codec import recast
from testbed.net import messages
from testbed.nodes.front_end import FrontEnd


class Listener:
    """Lasts for one trial."""

    def __init__(self, front_end: FrontEnd, setup: messages.Prepare) -> None:
        self._front_end, self._setup = front_end, setup
        self._sync = recast(setup.sync, SyncOptions)
        self._locks: dict[str, Lock] = {}
        self._channels: dict[str, messages.Sounded] = {}

    def retuned(self) -> None:
        """Drop the estimates. The controller tunes all carriers to one; the sample clocks stay apart."""
        self._channels.clear()
        self._locks = {sender: Lock(0.0, 0.0, lock.drift) for sender, lock in self._locks.items()}

    def channel(self, sender: str) -> messages.Sounded:
        if sender not in self._channels:
            raise InputError(f"the channel from the {sender} has not been sounded since the radio was tuned")
        return self._channels[sender]

    def capture(self, frame: Frame) -> np.ndarray:
        return self._front_end.capture(frame.capture_length, frame.samples if self._sync.dc else None)

    def lock(self, capture: np.ndarray, pilots: Pilots, signature: np.ndarray | None = None) -> Reception:
        """Synchronise to a sender, starting from where it was last time."""
        previous = self._locks.get(pilots.sender, Lock(0.0, 0.0, 0.0))
        reception = receive(capture, pilots, self._sync, previous, signature)
        self._locks[pilots.sender] = reception.lock
        return reception

    def measure_noise(self) -> Observation:
        frame = Frame(self._setup.frame_symbols)
        return Observation.of_silence(frame.demodulate(self.capture(frame)))

    def find_carrier(self, probe: Probe) -> messages.Carrier:
        lock = receive(self.capture(probe.frame), probe.pilots, self._sync).lock
        self._locks[probe.sender] = lock
        return messages.Carrier(lock.offset * self._front_end.tuned.tuning.sample_rate_hz)

    def measure_error(self, probe: Probe) -> Observation:
        return Observation.of_frame(self.lock(self.capture(probe.frame), probe.pilots).symbols, probe.symbols)

    def sound(self, probe: Probe) -> messages.Sounded:
        if probe.antenna is not None or probe.pilot_symbols < probe.antennas:
            raise InputError("sounding needs all antennas, and at least as many pilots")
        try:
            sounded = self._estimate(probe)
        except NoFrame:
            self._channels.pop(probe.sender, None)
            raise
        self._channels[probe.sender] = sounded
        return sounded

    def _estimate(self, probe: Probe) -> messages.Sounded:
        symbols = self.lock(self.capture(probe.frame), probe.pilots).symbols
        H = least_squares(symbols[:, probe.sounding], probe.symbols[:, probe.sounding])
        return messages.Sounded(H, probe.pilot_symbols)

    def inspect(self, probe: Probe) -> Changes:
        sounded = self.channel(probe.sender)
        return find_changes(self._unexplained(probe, sounded.H), probe, sounded.H, sounded.pilots)

    def _unexplained(self, probe: Probe, H: np.ndarray) -> np.ndarray:
        return self.lock(self.capture(probe.frame), probe.pilots, H).symbols - H @ probe.symbols
