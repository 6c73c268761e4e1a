"""The receiving half of a node: it locks to senders, and keeps what it has learnt of their channels."""

from dataclasses import replace

import numpy as np

from fdaf.dsp.faults import NoFrame, rms_in_steps
from fdaf.dsp.probe import Probe
from fdaf.dsp.symbols import Pilots
from fdaf.dsp.sync import Lock, Reception, receive
from fdaf.dsp.waveform import Frame
from fdaf.estimation.changes import Changes, find_changes
from fdaf.estimation.channel import least_squares
from fdaf.estimation.echoes import from_pilots, observation_of, with_echoes
from fdaf.estimation.observation import Observation
from fdaf.estimation.response import Response
from fdaf.estimation.tracking import channel_change
from testbed.errors import InputError
from testbed.net import messages
from testbed.nodes.front_end import FrontEnd


def response_of(sounded: messages.Sounded) -> Response:
    return Response(sounded.H[None] if sounded.response is None else sounded.response)


class Listener:
    """Receives repeated blocks, and keeps the lock and the channel of each transmitter for one trial."""

    def __init__(self, front_end: FrontEnd, setup: messages.Prepare) -> None:
        self._front_end, self._setup = front_end, setup
        self._sync = setup.sync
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

    def has_sounded(self, sender: str) -> bool:
        return sender in self._channels

    def lock(self, sender: str) -> Lock:
        """Return where a sender's last frame lay."""
        return self._locks[sender]

    def response(self, sender: str) -> Response:
        return response_of(self.channel(sender))

    def capture(self, frame: Frame, *, aligned: bool = True) -> np.ndarray:
        period = frame.samples if self._sync.dc else None
        return self._front_end.capture(frame.capture_length, period, aligned=aligned)

    def payload(
        self,
        capture: np.ndarray,
        pilots: Pilots,
        precoder: np.ndarray,
        combiner: np.ndarray,
        share: float = 1.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a frame's payload, in the phase and timing of the sounding; and the change that its pilots show.

        precoder: that of its pilots, which were sent at this `share` of its power.
        combiner: what the node will apply to the payload, G or Cᴴ.
        """
        frame, (sent, template) = pilots.frame, self._expected(pilots, precoder)
        symbols = self._lock_to_design(capture, pilots, precoder, template, combiner).symbols
        change = channel_change(frame, symbols[:, frame.known] - share**0.5 * template, share**0.5 * sent)
        return frame.payload_of(symbols), change

    def _expected(self, pilots: Pilots, precoder: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the known symbols at the transmitter's antennas, and as the sounded channel delivers them."""
        frame, sent = pilots.frame, pilots.frame.precoded(precoder, pilots.symbols)
        return sent, self.response(pilots.sender).applied(frame, frame.assemble(sent, 0))[:, frame.known]

    def _lock_to_design(
        self,
        capture: np.ndarray,
        pilots: Pilots,
        precoder: np.ndarray,
        template: np.ndarray,
        combiner: np.ndarray,
    ) -> Reception:
        subbands, response = pilots.frame.subbands, self.response(pilots.sender)
        phase_noise = self.channel(pilots.sender).phase_noise
        step = phase_noise.step if phase_noise else 0.0
        if response.flat and subbands == 1:
            return self._lock(capture, pilots, step, signature=response.terms[0] @ precoder)
        nulls = subbands > 1 and len(capture) > 1  # one antenna can null nothing
        return self._lock(capture, pilots, step, template=template, combiner=combiner if nulls else None)

    def _lock(
        self, capture: np.ndarray, pilots: Pilots, phase_step: float = 0.0, **expected: np.ndarray | None
    ) -> Reception:
        """Synchronise to a sender, starting from where it was last time."""
        previous = self._locks.get(pilots.sender, Lock(0.0, 0.0, 0.0))
        reception = receive(capture, pilots, replace(self._sync, phase_step=phase_step), previous, **expected)
        self._locks[pilots.sender] = reception.lock
        return reception

    def measure_noise(self) -> messages.Noise:
        frame = Frame(self._setup.frame_symbols)
        capture = self.capture(frame)
        return messages.Noise(Observation.of_silence(frame.demodulate(capture)), rms_in_steps(capture))

    def find_carrier(self, probe: Probe) -> messages.Carrier:
        lock = receive(self.capture(probe.frame, aligned=False), probe.pilots, self._sync).lock
        self._locks[probe.sender] = lock
        return messages.Carrier(lock.offset * self._front_end.tuned.tuning.sample_rate_hz)

    def measure_error(self, probe: Probe) -> Observation:
        reception, response = self._hear_probe(probe)
        if response is None:
            return Observation.of_frame(reception.symbols, probe.symbols)
        return observation_of(reception.symbols, probe, response)

    def _hear_probe(self, probe: Probe) -> tuple[Reception, Response | None]:
        """Return a test frame, and the link's response if it has echoes."""
        capture = self.capture(probe.frame)
        reception = self._lock(capture, probe.pilots)
        reception, response = with_echoes(capture, probe, self._sync, reception)
        self._locks[probe.sender] = reception.lock
        return reception, None if response.flat else response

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
        reception, found = self._hear_probe(probe)
        symbols = reception.symbols
        phase_noise = reception.phase_noise
        if found is None:
            H = least_squares(symbols[:, probe.sounding], probe.symbols[:, probe.sounding])
            return messages.Sounded(H, probe.pilot_symbols, phase_noise=phase_noise)
        response, pilots = from_pilots(symbols, probe, len(found.terms))
        return messages.Sounded(response.terms[0], pilots, response=response.terms, phase_noise=phase_noise)

    def inspect(self, probe: Probe) -> Changes:
        response = self.response(probe.sender)
        return find_changes(
            self._unexplained(probe, response), probe, response, self.channel(probe.sender).pilots
        )

    def _unexplained(self, probe: Probe, response: Response) -> np.ndarray:
        expected = response.applied(probe.frame, probe.symbols)
        guide = (
            {"signature": response.terms[0]}
            if response.flat
            else {"template": expected[:, probe.frame.known]}
        )
        return self._lock(self.capture(probe.frame), probe.pilots, **guide).symbols - expected
