"""The record of one trial, as trials/NNNN.json holds it."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from fdaf.dsp.bits import Errors
from fdaf.dsp.canceller import Structure
from fdaf.estimation.hardware import Hardware
from fdaf.scheme import Scheme
from testbed.errors import TestbedError

Arrays = dict[str, np.ndarray]


class Flag(StrEnum):
    """Why a result has no measurement."""

    NONE = ""
    NO_FRAME = "no_frame"
    GAP = "gap"
    CLIPPED = "clipped"
    RUNAWAY = "runaway"
    UNSETTLED = "unsettled"
    INFEASIBLE = "infeasible"
    FAILED = "failed"
    NO_LINK = "no_link"
    METHOD_ERROR = "method_error"
    METHOD_TIMEOUT = "method_timeout"
    INVALID_DESIGN = "invalid_design"


class Cause(StrEnum):
    """What has most likely moved a measurement out of its interval."""

    CLIPPING = "clipping"
    COMPRESSION = "compression"
    DRIFT = "drift"
    LOST_LOCK = "lost_lock"
    MULTIPATH = "multipath"
    INTERFERER = "interferer"
    UNEXPLAINED = "unexplained"


class Flagged(TestbedError):
    """A step that cannot give a number. The run goes on, and the result carries the flag."""

    def __init__(self, flag: Flag, reason: str) -> None:
        super().__init__(flag, reason)
        self.flag, self.reason = flag, reason

    def __str__(self) -> str:
        return self.reason


@dataclass(frozen=True)
class Tuning:
    """A radio's settings, as read back."""

    frequency_hz: float
    sample_rate_hz: float
    tx_gain_db: float
    rx_gain_db: float


@dataclass(frozen=True)
class Cancellation:
    """The canceller, and the power on one antenna before it, after one tap alone, and after all of it."""

    structure: Structure
    received: float
    after_one_tap: float
    residual: float


@dataclass(frozen=True)
class RadioState:
    """A radio as it was set. Linear powers are in mW where the unit is dBm, and else against full scale.

    level_dbfs: what it received with both senders on. carrier_offset_hz: above the relay, before it was tuned.
    """

    tuning: Tuning
    power_limit: float
    tx_full_scale: float
    rx_full_scale: float
    tx_unit: str
    rx_unit: str
    level_dbfs: float | None
    carrier_offset_hz: float | None


@dataclass(frozen=True)
class Figures:
    """What is both predicted and measured. The rate is in bits per symbol; the powers are the relay's, if used.

    mse_per_subband: from the lowest frequency to the highest. `mse` is their mean.
    """

    mse: float
    mse_per_user: tuple[float, ...]
    rate: float
    tx_chain_power: tuple[float, ...]
    rx_chain_power: tuple[float, ...]
    mse_per_subband: tuple[float, ...] = ()


@dataclass(frozen=True)
class Subbands:
    """How many there were, and why."""

    count: int
    reason: str


@dataclass(frozen=True, eq=False)
class LinkResponse:
    """A link as it was sounded. terms: as in `fdaf.estimation.response.Response`."""

    sender: str
    receiver: str
    terms: np.ndarray


@dataclass(frozen=True)
class Diagnosis:
    cause: Cause
    evidence: str


@dataclass(frozen=True)
class Result:
    """One method in one trial. If `flag` is set, nothing was measured, and `reason` says why.

    low, high: the 95 % interval of the measured MSE. There is no high end if the loop might be unstable.
    budget: the parts of the predicted MSE. retries: captures that had to be repeated.
    started_from, solver_steps, scaled, trains_equalizer: as in `fdaf.Design`. code_sha256: of a user's method.
    ber_predicted, errors, goodput_bps: for a QAM payload.
    """

    method: str
    flag: Flag = Flag.NONE
    reason: str = ""
    streams: int | None = None
    predicted: Figures | None = None
    low: float | None = None
    high: float | None = None
    measured: Figures | None = None
    diagnosis: Diagnosis | None = None
    budget: dict[str, float] = field(default_factory=dict)
    loop_gain: float | None = None
    design_id: str = ""
    stop_reason: str = ""
    design_seconds: float | None = None
    settle_steps: int = 0
    symbols: int = 0
    retries: int = 0
    scheme: Scheme | None = None
    trains_equalizer: bool | None = None
    started_from: str = ""
    solver_steps: int | None = None
    scaled: str = ""
    code_sha256: str = ""
    ber_predicted: float | None = None
    errors: Errors | None = None
    goodput_bps: float | None = None

    @property
    def inside(self) -> bool:
        """Whether there is a measurement, and the interval holds it."""
        return self.measured is not None and (self.low or 0) <= self.measured.mse <= (self.high or np.inf)

    @property
    def ratio(self) -> float | None:
        """Measured over predicted MSE."""
        return self.measured.mse / self.predicted.mse if self.measured and self.predicted else None


@dataclass(frozen=True)
class Trial:
    """`hardware` is None if the trial failed before the fit, and `cancellation` if the loop was not heard.

    responses: none if the nodes took every link as flat, as those of the first release do.
    """

    number: int
    radios: dict[str, RadioState] = field(default_factory=dict)
    hardware: Hardware | None = None
    cancellation: Cancellation | None = None
    results: tuple[Result, ...] = ()
    subbands: Subbands | None = None
    responses: tuple[LinkResponse, ...] = ()
