"""What all three roles do: tune, send and hear test frames, take a design in two steps, and stream."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from fdaf.dsp.probe import Probe
from fdaf.dsp.waveform import Frame, frame_of
from fdaf.errors import ProblemError
from testbed.errors import InputError
from testbed.net import messages
from testbed.nodes.front_end import FrontEnd
from testbed.nodes.listener import Listener
from testbed.nodes.streaming.streamer import Streamer

POWER_TOLERANCE = 1.01
LARGEST_ENTRY = 1e12  # so that the product of three matrices still fits single precision


class Node(ABC):
    """Answers requests one at a time. One that it will not follow raises InputError, and changes nothing."""

    listener_type = Listener

    def __init__(self, front_end: FrontEnd) -> None:
        self.front_end = front_end
        self._setup: messages.Prepare | None = None
        self._staged: messages.Stage | None = None
        self._design: messages.Stage | None = None
        self._streamer: Streamer | None = None

    def end_stream(self) -> None:
        """If it streams, mute and stop."""
        streamer, self._streamer = self._streamer, None
        if streamer is not None:
            streamer.stop()

    def reset(self) -> None:
        """Forget the trial, and mute."""
        self.end_stream()
        self._setup = self._staged = self._design = None
        self.__dict__.pop("listener", None)
        self.front_end.reset()

    @property
    def setup(self) -> messages.Prepare:
        if self._setup is None:
            raise InputError("no trial has begun; send `prepare` first")
        return self._setup

    def frame_for(self, design: messages.Stage) -> Frame:
        """Return the frame with as many sub-bands as the design has matrices."""
        try:
            return frame_of(self.setup.frame_symbols, len(design.matrix) if design.matrix.ndim == 3 else 1)
        except ProblemError as error:
            raise InputError(str(error)) from None

    @cached_property
    def listener(self) -> Listener:
        return self.listener_type(self.front_end, self.setup)

    def handle(self, request: messages.Request) -> object:
        """Return the reply."""
        if isinstance(request, messages.IN_STREAM):
            if self._streamer is None:
                raise InputError("it is not streaming; send `open_stream` first")
            return self._streamer.handle(request, self.check_design)
        self.end_stream()
        match request:
            case messages.MeasureLevel():
                return self.front_end.level()
            case messages.TakeSnapshot():
                return self.front_end.snapshot()
            case messages.MeasureNoise():
                return self.listener.measure_noise()
            case messages.CountBursts():
                return self.front_end.count_bursts()
            case messages.MeasureOccupancy(duration_s):
                return self.front_end.occupancy(duration_s)
            case messages.FindCarrier(probe):
                return self.listener.find_carrier(probe)
            case messages.MeasureError(probe):
                return self.listener.measure_error(probe)
            case messages.Sound(probe):
                return self.listener.sound(probe)
            case messages.Inspect(probe):
                return self.listener.inspect(probe)
            case messages.SendBlock(design_id, sequence):
                return self.send_block(self._in_use(design_id), sequence)
            case messages.ReceiveBlock(design_id, sequence, pilot_share):
                return self.receive_block(self._in_use(design_id), sequence, pilot_share)
            case messages.Tune(tuning):
                self.listener.retuned()
                self._staged = self._design = None
                return self.front_end.tune(tuning, self.setup.backoff_db)
            case messages.Prepare():
                self.reset()
                self._setup = request
                self.front_end.prepare(request)
            case messages.Mute():
                self.front_end.mute()
            case messages.SendProbe(probe):
                self._send_probe(probe)
            case messages.Stage():
                self.check_design(request)
                self._staged = request
            case messages.Commit(design_id):
                self._commit(design_id)
            case messages.OpenStream():
                streamer = self.new_streamer(request)
                self.front_end.mute()
                streamer.start()
                self._streamer = streamer
        return messages.Done()

    @abstractmethod
    def new_streamer(self, order: messages.OpenStream) -> Streamer:
        """Return this role's part of a stream, not yet started; or raise InputError."""

    @abstractmethod
    def check_design(self, design: messages.Stage) -> None:
        """Raise InputError unless this node can use its part of a design."""

    def send_block(self, design: messages.Stage, sequence: int) -> messages.Sent:
        raise InputError(f"the {self.front_end.name} does not transmit")

    def receive_block(self, design: messages.Stage, sequence: int, pilot_share: float) -> messages.Received:
        raise InputError(f"the {self.front_end.name} does not receive a payload")

    def check_power(self, what: str, power: float) -> None:
        limit = self.front_end.tuned.power_limit
        if not power <= POWER_TOLERANCE * limit:
            raise InputError(f"{what} would send {power / limit:.3g} times the power limit; scale it down")

    def _send_probe(self, probe: Probe) -> None:
        if (probe.sender, probe.antennas) != (self.front_end.name, self.front_end.antennas):
            raise InputError(f"this probe is for a {probe.sender} with {probe.antennas} antennas")
        self.check_power("this probe", probe.power)
        self.front_end.transmit(probe.block)

    def _commit(self, design_id: str) -> None:
        if self._staged is None or self._staged.design_id != design_id:
            raise InputError(f"design {design_id} has not been staged")
        self.front_end.mute()  # no block of the old design stays on the air
        self._design = self._staged

    def _in_use(self, design_id: str) -> messages.Stage:
        if self._design is None or self._design.design_id != design_id:
            raise InputError(f"design {design_id} is not the one in use")
        return self._design


def checked(
    name: str, matrix: np.ndarray | None, frame: Frame, rows: int, columns: int | None = None
) -> np.ndarray:
    """Return a matrix for each sub-band, with these rows and these or at most as many columns; or raise InputError."""
    shape = () if matrix is None else matrix.shape
    leading = (frame.subbands, rows) if frame.subbands > 1 else (rows,)
    if matrix is None or shape[:-1] != leading or not (columns or 1) <= shape[-1] <= (columns or rows):
        needed = ", ".join(map(str, (*leading, columns or f"at most {rows}")))
        raise InputError(f"{name} must have shape ({needed}), not {shape}")
    if np.abs(matrix).max() > LARGEST_ENTRY:
        raise InputError(f"{name} holds a value past {LARGEST_ENTRY:g}; scale it down")
    return matrix.astype(np.complex64)


def power_of(matrix: np.ndarray) -> float:
    """Return the power that unit symbols have after this matrix, or after one for each sub-band."""
    values = matrix.astype(complex)
    return float(np.vdot(values, values).real) / (len(matrix) if matrix.ndim == 3 else 1)
