"""Settings of the experiment itself. config.yaml explains each one."""

from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from fdaf.methods import METHODS
from testbed.settings.section import Section

MAX_SYMBOLS = 65_536


class RadioSettings(Section):
    frequency_hz: float = Field(default=2.44e9, ge=1e6, le=1e11)
    sample_rate_hz: float = Field(default=2.5e6, ge=1e4, le=1e9)
    headroom_db: float = Field(default=12, ge=6, le=60)


class WaveformSettings(Section):
    frame_symbols: int = Field(default=4096, ge=1024, le=MAX_SYMBOLS, multiple_of=64)
    backoff_db: float = Field(default=15, ge=6, le=60)
    payload: Literal["gaussian", "qpsk", "16qam", "64qam"] = "gaussian"


class SyncSettings(Section):
    max_offset_ppm: float = Field(default=60, ge=0, le=1000)
    false_alarm_rate: float = Field(default=1e-6, gt=0, le=0.01)
    carrier: bool = True
    timing: bool = True
    clock: bool = True
    phase: bool = True
    dc: bool = True


class CancellerSettings(Section):
    taps: Annotated[int, Field(ge=1, le=64)] | Literal["auto"] = "auto"
    conjugate: bool | Literal["auto"] = "auto"
    polynomial_order: Literal[1, 3, 5, 7, "auto"] = "auto"


class SoundingSettings(Section):
    pilot_symbols: int = Field(default=1024, ge=1, le=MAX_SYMBOLS)


class CalibrationSettings(Section):
    file: Path | None = None
    powers_db: tuple[Annotated[float, Field(ge=-40, le=0)], ...] = Field(
        default=(0, -3, -6), min_length=1, max_length=32
    )
    repeats: int = Field(default=1, ge=1, le=100)


class SaturationSettings(Section):
    tx_limit_dbfs: float | None = Field(default=None, ge=-80, le=0)
    rx_limit_dbfs: float | None = Field(default=None, ge=-80, le=0)
    tx_papr_db: float = Field(default=9, ge=0, le=30)
    rx_papr_db: float = Field(default=9, ge=0, le=30)


class DesignSettings(Section):
    streams: Annotated[int, Field(ge=1)] | Literal["auto"] = "auto"
    methods: tuple[str, ...] = Field(default=("pdd", "unaware"), min_length=1)
    users: int = Field(default=1, ge=1, le=8)
    objective: Literal["mse", "rate"] = "mse"
    cold: bool = False
    saturation: SaturationSettings = SaturationSettings()

    @field_validator("methods", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        return [name.strip() for name in value.split(",")] if isinstance(value, str) else value

    @field_validator("methods")
    @classmethod
    def _known_and_distinct(cls, methods: tuple[str, ...]) -> tuple[str, ...]:
        for method in methods:
            if method not in METHODS:
                hint = "".join(f"did you mean {name}? " for name in get_close_matches(method, METHODS, n=1))
                raise ValueError(f"there is no method {method!r}; {hint}choose from {', '.join(METHODS)}")
            if methods.count(method) > 1:
                raise ValueError(f"{method} is listed twice")
        return methods


class MeasurementSettings(Section):
    frames: int = Field(default=2, ge=1, le=100)
    max_settle_steps: int = Field(default=300, ge=1, le=100_000)
    retries: int = Field(default=3, ge=0, le=100)
    diagnose: bool = True
    save_captures: bool = False


class TrackingSettings(Section):
    threshold_db: Annotated[float, Field(ge=0, le=60)] | Literal["off"] = 0.3
