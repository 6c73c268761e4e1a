"""The simulator's hidden truth. Only the assembly of a backend reads it. config.yaml explains each setting."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from testbed.settings.lab import Address, Antennas
from testbed.settings.section import Section

Level = Annotated[float, Field(ge=-150, le=30)] | Literal["off"] | None
Share = Annotated[float, Field(ge=-150, le=0)] | Literal["off"] | None
Fault = Literal[
    "none", "clipping", "compression", "drift", "lost_lock", "multipath", "interferer", "bursts", "ageing",
    "converter_noise",
]  # fmt: skip


class ImpairmentSettings(Section):
    """None leaves the profile's value."""

    carrier_ppm: float | None = Field(default=None, ge=0, le=200)
    clock_ppm: float | None = Field(default=None, ge=0, le=200)
    fractional_delay_samples: float | None = Field(default=None, ge=0, le=1)
    loop_multipath_db: Level = None
    multipath_db: Level = None
    converter_bits: Annotated[int, Field(ge=4, le=16)] | Literal["off"] | None = None
    saturation_dbfs: Level = None
    iq_image_db: Level = None
    dc_dbfs: Level = None
    lo_leakage_dbfs: Level = None
    phase_jitter_db: Level = None
    linewidth_hz: float | None = Field(default=None, ge=0, le=1e6)
    random_phase: bool | None = None
    gain_steps: bool | None = None
    drift_percent: float | None = Field(default=None, ge=0, le=100)
    loop_drift_percent: float | None = Field(default=None, ge=0, le=100)
    gap_percent: float | None = Field(default=None, ge=0, le=100)
    start_s: float | None = Field(default=None, ge=0, le=10)
    control_s: float | None = Field(default=None, ge=0, le=10)
    timestamps: bool | None = None
    latency_s: float | None = Field(default=None, ge=0, le=1)


class HostSettings(Section):
    rate_hz: float = Field(default=5e6, ge=1e4, le=1e10)
    cycle_s: Annotated[float, Field(ge=0, le=10)] | Literal["auto"] = "auto"


class RoomSettings(Section):
    delay_spread_ns: Annotated[float, Field(ge=0, le=1000)] | Literal["off"] | None = None
    rician_k_db: Annotated[float, Field(ge=-60, le=60)] | Literal["off"] | None = None
    moving_db: Share = None
    loop_moving_db: Share = None
    doppler_hz: float | None = Field(default=None, ge=0, le=1000)
    wifi_duty_percent: Annotated[float, Field(ge=0, le=100)] | Literal["off"] | None = None
    wifi_dbm: float | None = Field(default=None, ge=-150, le=30)
    wifi_frequency_hz: float | None = Field(default=None, ge=1e6, le=1e11)


class SimSettings(Section):
    profile: Literal["ideal", "pluto", "usrp"] = "ideal"
    antennas: Antennas | Literal["auto"] = "auto"
    noise_dbm: float = Field(default=-40, ge=-150, le=0)
    kappa_s_db: float = Field(default=-40, ge=-150, le=0)
    kappa_r_db: float = Field(default=-40, ge=-150, le=0)
    beta_r_db: float = Field(default=-40, ge=-150, le=0)
    beta_d_db: float = Field(default=-40, ge=-150, le=0)
    gain_sr_db: float = Field(default=-30, ge=-200, le=50)
    gain_rd_db: float = Field(default=-30, ge=-200, le=50)
    gain_sd_db: float = Field(default=-30, ge=-200, le=50)
    gain_rr_db: float = Field(default=0, ge=-200, le=50)
    rician_k: float = Field(default=10, ge=0)
    channels: Path | None = None
    room: RoomSettings = RoomSettings()
    impairments: ImpairmentSettings = ImpairmentSettings()
    host: HostSettings = HostSettings()
    fault: Fault = "none"
    air_address: Address | None = None
