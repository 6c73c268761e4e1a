"""The settings of a radio as SoapySDR shows them: a B210 behind SoapyUHD, or a Pluto behind its module."""

import math
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from sim_backend.emulators.frontend import Frontend
from sim_backend.emulators.medium import Medium
from sim_backend.timeline import Timeline

TX, RX = 0, 1
RECALIBRATION_HZ = 100e6
HIDDEN_DC = 0.9 + 0.9j
QUERY_NS = 100_000
_SHARED = ("ClockSource", "TimeSource", "MasterClockRate")


class Sending(Protocol):
    """What a device knows of its transmit stream."""

    channels: int
    block: np.ndarray | None

    @property
    def is_fed(self) -> bool: ...
    @property
    def in_burst(self) -> bool: ...
    @property
    def is_live(self) -> bool: ...
    def horizon_s(self) -> float: ...
    def advance(self, now_s: float) -> None: ...


class Receiving(Protocol):
    """What a device knows of its receive stream."""

    @property
    def is_live(self) -> bool: ...
    def fill_queue(self) -> None: ...
    def horizon_s(self) -> float: ...


class SoapyDevice(Frontend):
    """What the two kinds share. The clock runs on requests and samples, so a busy host is never late.

    While the lab streams, it follows the medium's instead.
    """

    FAULTS: ClassVar[dict[str, str]] = {
        "stall": "a capture delivers nothing",
        "tx_stall": "a transmit stream takes nothing until it is set up again",
        "ignore_gain": "a write of a transmit gain is dropped in silence",
        "unplug": "at a read or a write of samples the device is gone for two seconds",
    }
    INFO: ClassVar[dict[str, Any]]
    SPANS: ClassVar[dict[tuple[str, int], tuple[float, float, float]]]
    SETTINGS: ClassVar[dict[str, tuple[Any, Any]]]
    """As the device starts, for TX and RX. The module ignores any other setting."""

    def __init__(self, medium: Medium, name: str) -> None:
        super().__init__(medium, name, self.INFO["channels"])
        self.timed = bool(self.INFO["timed"])
        self.values: dict[tuple[str, int, int], Any] = {
            (key, direction, channel): pair[direction]
            for key, pair in self.SETTINGS.items()
            for direction in (TX, RX)
            for channel in range(self.channels)
        }
        self.claimed = False
        self.now_ns = 0
        self._anchor: tuple[float, int] | None = None
        """A time on the medium's clock and on its own, while it follows that."""
        self.hidden_dc = 0j
        self.tx: Sending | None = None
        self.rx: Receiving | None = None
        self.update()

    @property
    def rate_hz(self) -> float:
        return self.values["SampleRate", RX, 0]

    @cached_property
    def timeline(self) -> Timeline:
        return self.medium.new_timeline(self.name)

    @property
    def receives_without_end(self) -> bool:
        return self.rx is not None and self.rx.is_live

    def time_s(self, time_ns: int) -> float:
        """Return a time of its own on the medium's clock, and follow that from now on."""
        self.medium.start_clock()
        self._anchor = self._anchor or (self.medium.now_s, self.now_ns)
        return self._anchor[0] + (time_ns - self._anchor[1]) / self.medium.air.true_rate_hz(self.name, 1e9)

    def horizon_s(self) -> float:
        return min((stream.horizon_s() for stream in (self.tx, self.rx) if stream), default=math.inf)

    def advance(self, now_s: float) -> None:
        if not (self.timed and (self.medium.streaming or (self.tx and self.tx.is_live))):
            self._anchor = None
            return
        self.now_ns += round(
            (now_s - self.time_s(self.now_ns)) * self.medium.air.true_rate_hz(self.name, 1e9)
        )
        if self.tx:
            self.tx.advance(now_s)

    def info(self, key: str) -> Any:
        return f"emulated-{self.name}" if key == "serial" else self.INFO[key]

    def span(self, key: str, direction: str) -> str:
        return " ".join(map(str, self.SPANS[key, int(direction)]))

    def has(self, key: str, direction: str, _channel: str) -> int:
        # SoapyUHD sets a B210's IQ correction, but looks for it in the wrong place.
        return int(key in self.SETTINGS and key != "IQBalanceMode" and int(direction) == RX)

    def get(self, key: str, direction: str, channel: str) -> Any:
        if key not in self.SETTINGS or key == "IQBalanceMode" or self.strikes("lost"):
            return "" if key.endswith("Source") else 0
        return self.values[key, int(direction), int(channel)]

    def set(self, key: str, direction: str, channel: str, text: str) -> None:
        if key not in self.SETTINGS or (
            key == "Gain" and int(direction) == TX and self.strikes("ignore_gain")
        ):
            return
        if not 0 <= int(channel) < self.channels:
            raise ValueError(f"there is no channel {channel}")
        value = self._coerce(key, int(direction), type(self.SETTINGS[key][0])(text))
        if value is None:
            return
        if key == "Frequency":
            self.relock(("tx", "rx")[int(direction)])
            self.counts[("tx_tunes", "rx_tunes")[int(direction)]] += 1
        # The channels of one direction share their LO, and everything shares one clock.
        for side in (TX, RX) if key in (*_SHARED, "SampleRate") else (int(direction),):
            for each in (int(channel),) if key in ("Gain", "Antenna", "GainMode") else range(self.channels):
                self.values[key, side, each] = value
        self.update()

    def _coerce(self, key: str, direction: int, value: Any) -> Any:
        """Return what the device makes of a value; None to keep the old one."""
        raise NotImplementedError

    def sensor(self, key: str) -> str:
        raise ValueError(f"there is no sensor {key}")

    def time(self, at_pulse: str, new_ns: str | None = None) -> int:
        """Read or set the time, now or at a pulse per second. The next pulse comes at once."""
        self.now_ns = self.now_ns + QUERY_NS * (not self._anchor) if new_ns is None else int(new_ns)
        return self.now_ns // 10**9 * 10**9 if int(at_pulse) else self.now_ns

    def emissions(self) -> list[str]:
        return ["samples", "carrier"] if self.tx is not None and self.tx.in_burst and self.tx.is_fed else []

    def tx_gains_db(self) -> list[float]:
        return [self.values["Gain", TX, index] - self.SPANS["Gain", TX][1] for index in range(self.channels)]

    def fill_queue(self) -> None:
        if self.rx is not None:
            self.rx.fill_queue()

    def update(self) -> None:
        """Bring the air up to date."""
        tx_hz, rx_hz = (self.values["Frequency", direction, 0] for direction in (TX, RX))
        rx_gains = [self.values["Gain", RX, index] for index in range(self.channels)]
        signal = None if self.tx is None else self.timeline if self.tx.is_live else self.tx.block
        self.publish(signal, tx_hz, rx_hz, self.rate_hz, rx_gains)


class SoapyB210(SoapyDevice):
    """Clips what is out of range, and changes a rate that does not divide its master clock."""

    FAULTS: ClassVar[dict[str, str]] = {
        **SoapyDevice.FAULTS,
        "overflow": "a capture overflows halfway",
        "wedge": "a capture overflows, and its stream then times out until it is set up again",
        "gap": "a capture loses samples, which only its timestamps show",
        "late": "a command to start a capture comes late",
        "late_burst": "the start of a burst comes late",
        "underflow": "a burst runs dry at one write",
        "unlocked": "a reading of the outside reference finds it unlocked",
        "hidden_dc": "a large retune leaves a DC offset that eats the converter's range until the next one",
    }
    INFO: ClassVar[dict[str, Any]] = {
        "driver": "b200",
        "model": "Emulated B210",
        "channels": 2,
        "timed": 1,
        "sensors": "ref_locked",
        "channel_sensors": "lo_locked",
    }
    SPANS: ClassVar[dict[tuple[str, int], tuple[float, float, float]]] = {
        ("Gain", TX): (0, 89.75, 0.25),
        ("Gain", RX): (0, 76, 1),
        **{("Frequency", direction): (70e6, 6e9, 0) for direction in (TX, RX)},
        **{("SampleRate", direction): (31250, 16e6, 0) for direction in (TX, RX)},
        **{("Bandwidth", direction): (2e5, 56e6, 0) for direction in (TX, RX)},
    }
    SETTINGS: ClassVar[dict[str, tuple[Any, Any]]] = {
        "Gain": (45.0, 0.0),
        "Frequency": (100e6, 100e6),
        "Offset": (0.0, 0.0),
        "SampleRate": (1e6, 1e6),
        "Bandwidth": (56e6, 56e6),
        "MasterClockRate": (16e6, 16e6),
        "Antenna": ("TX/RX", "RX2"),
        "GainMode": (0, 0),
        "DCOffsetMode": (1, 1),
        "IQBalanceMode": (1, 1),
        "ClockSource": ("internal", "internal"),
        "TimeSource": ("none", "none"),
    }

    def _coerce(self, key: str, direction: int, value: Any) -> Any:
        if key == "SampleRate":
            clock = self.values["MasterClockRate", RX, 0]
            return clock / min(max(round(clock / value), 1), 512)
        if key == "MasterClockRate":
            if not 5e6 <= value <= 61.44e6:
                raise ValueError("the master clock must be 5 to 61.44 MHz")
            self.now_ns += 10**12  # its time is lost
        if key == "Antenna" and value not in ("TX/RX", "RX2")[: direction + 1]:
            raise ValueError(f"invalid antenna {value}")
        if key.endswith("Source") and value == "gpsdo":
            raise ValueError("no GPSDO is fitted")
        if (key, direction) in self.SPANS:
            low, high, step = self.SPANS[key, direction]
            value = min(max(round(value / step) * step if step else value, low), high)
        if (key, direction) == ("Frequency", RX) and abs(value - self.values[key, RX, 0]) >= RECALIBRATION_HZ:
            if self.strikes("hidden_dc"):
                self.hidden_dc = HIDDEN_DC
            elif self.rx is not None:
                self.hidden_dc = 0j
        return value

    def sensor(self, key: str) -> str:
        outside = self.values["ClockSource", RX, 0] != "internal"
        return str(key == "lo_locked" or (outside and not self.strikes("unlocked"))).lower()


class SoapyPluto(SoapyDevice):
    """A stock unit. Its module advertises more than the chip can do, and hides the chip's refusals."""

    FAULTS: ClassVar[dict[str, str]] = {**SoapyDevice.FAULTS, "lost": "a setting reads as 0, with no error"}
    INFO: ClassVar[dict[str, Any]] = {
        "driver": "PlutoSDR",
        "model": "Emulated ADALM-PLUTO",
        "channels": 1,
        "timed": 0,
        "sensors": "",
        "channel_sensors": "",
    }
    SPANS: ClassVar[dict[tuple[str, int], tuple[float, float, float]]] = {
        ("Gain", TX): (0, 89, 0),
        ("Gain", RX): (0, 73, 0),
        **{("Frequency", direction): (70e6, 6e9, 0) for direction in (TX, RX)},
        **{("SampleRate", direction): (65105, 61.44e6, 0) for direction in (TX, RX)},
    }
    SETTINGS: ClassVar[dict[str, tuple[Any, Any]]] = {
        "Gain": (79.0, 71.0),
        "Frequency": (2.45e9, 2.4e9),
        "SampleRate": (30.72e6, 30.72e6),
        "Bandwidth": (18e6, 18e6),
        "Antenna": ("A", "A_BALANCED"),
        "GainMode": (0, 0),
    }
    _CHIP: ClassVar[dict[str, tuple[tuple[float, float], ...]]] = {
        "Gain": ((0, 89), (-3, 71)),
        "Frequency": ((325e6, 3.8e9),) * 2,
        "SampleRate": ((65105, 61.44e6),) * 2,
    }

    lo_on = True
    """Only closing a transmit stream turns it off."""

    def _coerce(self, key: str, direction: int, value: Any) -> Any:
        if key not in self._CHIP:
            return value
        low, high = self._CHIP[key][direction]
        return float(math.trunc(value)) if low <= value <= high else None

    def emissions(self) -> list[str]:
        return super().emissions() or (["carrier"] if self.lo_on else [])
