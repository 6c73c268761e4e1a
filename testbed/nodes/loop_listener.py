"""The relay's receiving half, which also hears the relay's own transmitter."""

from dataclasses import replace

import numpy as np

from fdaf.dsp import canceller
from fdaf.dsp.canceller import Cancellation
from fdaf.dsp.compression import Amplifiers
from fdaf.dsp.loop_follower import LoopFollower
from fdaf.dsp.probe import Probe
from fdaf.dsp.self_interference import RepeatedSelfInterference, delayed, has_phase_noise
from fdaf.dsp.symbols import Pilots
from fdaf.dsp.sync import Lock, Reception, receive
from fdaf.dsp.waveform import OVERSAMPLING
from fdaf.estimation.channel import least_squares
from fdaf.estimation.echoes import observation_of, with_echoes
from fdaf.estimation.observation import Observation
from fdaf.estimation.response import Response, find_response
from testbed.errors import InputError
from testbed.net import messages
from testbed.nodes import loop_training
from testbed.nodes.front_end import FrontEnd
from testbed.nodes.listener import Listener
from testbed.nodes.loop_training import ONE_TAP

# Echoes that a short canceller leaves are channel error, if they add more than this to the noise and distortion.
NOTABLE_LEAK = 0.1
SURE_TAPS = 16  # from this length on, a filter that fits at the antennas also fits in the nulls


class LoopListener(Listener):
    """Trains the canceller whenever the loop is sounded. Its structure is chosen once for each tuning."""

    def __init__(self, front_end: FrontEnd, setup: messages.Prepare) -> None:
        super().__init__(front_end, setup)
        self._own: RepeatedSelfInterference | None = None
        self._one_clock = replace(self._sync, carrier=False, clock=False, phase=False)
        self._echoing = self._leaking = False
        self._fewest_taps = 1
        self._follower: LoopFollower | None = None
        self.amplifiers: Amplifiers | None = None
        """If the canceller has found them to compress."""

    def retuned(self) -> None:
        super().retuned()
        self._own = self.amplifiers = None

    @property
    def structure(self) -> canceller.Structure | None:
        """Of the canceller, if the loop can be heard."""
        return self._own.canceller.structure if self._own and self.has_sounded("relay") else None

    def cancel(self, capture: np.ndarray, pilots: Pilots, design: messages.Stage) -> np.ndarray:
        """Return a capture less the block that the relay is sending. pilots: the source's in that capture."""
        sent = self._front_end.sent
        if sent is None or self._own is None or "relay" not in self._channels:
            return capture
        left, lag = self._own.cancel(capture, sent, follow_phase=self._sync.phase)
        if not design.follow_terms:
            return left
        assert design.hears is not None
        if self._follower is None or self._follower.terms != design.follow_terms:
            self._follower = LoopFollower(len(sent), design.follow_terms)
        inputs = self._follower.inputs(sent, lag, left.shape[1])
        roughly, known = self._follower.corrected(left, inputs), self._expected(pilots, design.hears)
        reception = self._lock_to_design(roughly, pilots, design.hears, known[1], design.matrix)
        self._follower.learn(roughly, inputs, pilots.frame, reception, np.vstack(known))
        return self._follower.corrected(left, inputs)

    def _as_sent(self, probe: Probe) -> np.ndarray:
        """Return a probe's block as the converter has clipped it."""
        sent = self._front_end.sent
        return sent if sent is not None and sent.shape == probe.block.shape else probe.block

    def measure_error(self, probe: Probe) -> Observation:
        if probe.sender != "relay":
            return super().measure_error(probe)
        received, left = self._hear_and_cancel(probe)
        observation = Observation.of_frame(received, probe.symbols, left)
        if self._own and self._own.canceller.structure != ONE_TAP:
            beyond = loop_training.beyond(self._own.canceller.structure, self._as_sent(probe), left, probe)
            observation = replace(beyond, signal=observation.signal)
        if self._leaking:
            observation = replace(observation_of(left, probe), signal=observation.signal)
        if self._echoing:
            observation = replace(observation, signal=observation_of(received, probe).signal)
        return observation

    def _unexplained(self, probe: Probe, response: Response) -> np.ndarray:
        return (
            self._hear_and_cancel(probe)[1]
            if probe.sender == "relay"
            else super()._unexplained(probe, response)
        )

    def _hear(self, probe: Probe) -> tuple[np.ndarray, Reception]:
        capture = self.capture(probe.frame)
        return capture, receive(capture, probe.pilots, self._one_clock, Lock(0.0, 0.0, 0.0))

    def _hear_and_cancel(self, probe: Probe) -> tuple[np.ndarray, np.ndarray]:
        """Return the symbols of the relay's own probe, before and after the canceller."""
        if self._own is None:
            raise InputError("the loop has not been sounded since the radio was tuned")
        return self._cancelled(self._own, probe, *self._hear(probe))

    def _cancelled(
        self, own: RepeatedSelfInterference, probe: Probe, capture: np.ndarray, reception: Reception
    ) -> tuple[np.ndarray, np.ndarray]:
        capture = capture[:, reception.start :]
        left, lag = own.cancel(capture, self._as_sent(probe), follow_phase=self._sync.phase)
        return probe.frame.demodulate(capture, lag), probe.frame.demodulate(left, lag)

    def _moved_terms(self, probe: Probe, capture: np.ndarray, reception: Reception) -> int:
        """Return in how many terms the last canceller clearly misses this test frame; 0 if it still fits."""
        if not (self._own and "relay" in self._channels):
            return 0
        left = self._cancelled(self._own, probe, capture, reception)[1]
        return loop_training.moved_terms(left, probe, self._channels["relay"].pilots)

    def _estimate(self, probe: Probe) -> messages.Sounded:
        if probe.sender != "relay":
            return super()._estimate(probe)
        capture, reception = self._hear(probe)
        frame, response, moved_terms = probe.frame, None, self._moved_terms(probe, capture, reception)
        deciding = self._own is None
        if deciding:
            self._judge(find_response(frame, reception.symbols, probe.symbols))
        if self._echoing:
            reception, response = with_echoes(capture, probe, self._one_clock, reception)
        lag, start = reception.lock.lag, reception.start
        H = least_squares(reception.symbols[:, probe.sounding], probe.symbols[:, probe.sounding])
        aligned = delayed(capture[:, start : start + frame.samples], start - lag)
        sent = self._as_sent(probe)
        if self._own is None:
            trained = loop_training.choose(self._setup, sent, aligned, self._fewest_taps)
        else:
            trained = canceller.fit(sent, aligned, self._own.canceller.structure, cyclic=True)
        pilots = loop_training.equivalent_pilots(trained, probe)
        if trained.structure == ONE_TAP:  # the paper's canceller: the estimate from the L pilots
            trained = replace(trained, weights=H[:, :, None].astype(np.complex64))
        if trained.structure.polynomial_order > 1:
            self.amplifiers = Amplifiers.of(trained, sent)

        left = aligned - trained.predict(sent, cyclic=True)
        noisy_phase = has_phase_noise(aligned - left, left)
        self._own, self._follower = RepeatedSelfInterference(trained, lag - round(lag), noisy_phase), None
        if deciding:
            self._leaking = loop_training.leak(left, probe) > NOTABLE_LEAK
        if self._leaking:
            pilots = probe.antennas / (probe.antennas / pilots + loop_training.leak(left, probe))
        cancellation = Cancellation(
            trained.structure,
            received=float(frame.power(aligned).mean()),
            after_one_tap=float(frame.power(aligned - H.astype(np.complex64) @ probe.block).mean()),
            residual=float(frame.power(left).mean()),
            moved_terms=moved_terms,
        )
        if response and not response.flat:
            return messages.Sounded(response.terms[0], pilots, cancellation, response.terms)
        return messages.Sounded(H, pilots, cancellation)

    def _judge(self, loop: Response) -> None:
        """A design with an antenna to spare steers into the loop's weakest mode. Faint echoes dominate there,
        and so does a misfit of the canceller that is too small to show at any one antenna."""
        steers = self._setup.loop_nulls and not loop.flat
        self._echoing = not loop.flat
        self._fewest_taps = min(OVERSAMPLING * len(loop.terms), SURE_TAPS) if steers else 1
