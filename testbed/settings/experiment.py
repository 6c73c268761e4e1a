"""Settings of the experiment itself. config.yaml explains each one."""

import shlex
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from fdaf.methods import METHODS, check_own_name
from fdaf.streams import check_subbands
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
    subbands: Annotated[int, Field(ge=1)] | Literal["auto"] = 1

    @field_validator("subbands")
    @classmethod
    def _fit_the_frame(cls, subbands: int | str, info: ValidationInfo) -> int | str:
        if isinstance(subbands, int) and "frame_symbols" in info.data:
            try:
                check_subbands(subbands, info.data["frame_symbols"])
            except ValueError as error:
                raise ValueError(f"{error}; change it or waveform.frame_symbols, or write auto") from None
        return subbands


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
    follow: bool | Literal["auto"] = "auto"


class SoundingSettings(Section):
    pilot_symbols: int = Field(default=1024, ge=1, le=MAX_SYMBOLS)
    repeats: Annotated[int, Field(ge=0, le=100)] | Literal["auto"] = "auto"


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


class CustomMethod(Section):
    python: str | None = Field(
        default=None,
        description="FILE.py:FUNCTION or PACKAGE.MODULE:FUNCTION, which returns (F, G) or (F, G, C).",
    )
    command: tuple[Annotated[str, Field(coerce_numbers_to_str=True, pattern=r"^[^\x00]*$")], ...] | None = (
        Field(
            default=None,
            min_length=1,
            description="A program and its arguments. It gets two .mat paths more.",
        )
    )
    files: tuple[str, ...] = Field(default=(), description="Further files that the method reads.")
    folder: Path = Field(
        default=Path(), description="Where it runs. Default: the folder of the settings file."
    )
    timeout_s: float = Field(default=60, gt=0, le=1e6, description="The time that one design may take.")

    @field_validator("command", mode="before")
    @classmethod
    def _listed(cls, command: Any) -> Any:
        if isinstance(command, str):
            raise ValueError("no shell splits it, so write a list, as in [octave-cli, design.m]")
        return command

    @field_validator("python")
    @classmethod
    def _names_a_function(cls, python: str | None) -> str | None:
        home, _, function = (python or "").rpartition(":")
        named = home.endswith(".py") or all(part.isidentifier() for part in home.split("."))
        if python is not None and not (named and function.isidentifier()):
            raise ValueError("write FILE.py:FUNCTION or PACKAGE.MODULE:FUNCTION, as in mine.py:design")
        return python

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.python is None) == (self.command is None):
            raise ValueError("give either python or command")
        return self

    def __str__(self) -> str:
        return self.python or shlex.join(self.command or ())


class DesignSettings(Section):
    custom: dict[str, CustomMethod] = Field(default_factory=dict)
    streams: Annotated[int, Field(ge=1)] | Literal["auto"] = "auto"
    methods: tuple[str, ...] = Field(default=("pdd", "unaware"), min_length=1)
    users: int = Field(default=1, ge=1, le=8)
    objective: Literal["mse", "rate"] = "mse"
    cold: bool = False
    follow_rounds: int = Field(default=4, ge=0, le=1000)
    saturation: SaturationSettings = SaturationSettings()

    @property
    def custom_in_use(self) -> dict[str, CustomMethod]:
        """The user's own methods among `methods`."""
        return {name: self.custom[name] for name in self.methods if name in self.custom}

    @field_validator("custom", mode="before")
    @classmethod
    def _named(cls, custom: Any) -> Any:
        for name in custom if isinstance(custom, dict) else ():
            check_own_name(name)
        return {} if custom is None else custom

    @field_validator("methods", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        return [name.strip() for name in value.split(",")] if isinstance(value, str) else value

    @field_validator("methods")
    @classmethod
    def _known_and_distinct(cls, methods: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        if "custom" not in info.data:  # it has its own error
            return methods
        known = (*METHODS, *info.data["custom"])
        for method in methods:
            if method not in known:
                hint = "".join(f"did you mean {name}? " for name in get_close_matches(method, known, n=1))
                raise ValueError(
                    f"there is no method {method!r}; {hint}choose from {', '.join(known)}, or add it to design.custom"
                )
            if methods.count(method) > 1:
                raise ValueError(f"{method} is listed twice")
        return methods


class MeasurementSettings(Section):
    mode: Literal["blocks", "stream"] = "blocks"
    relay_delay_s: Annotated[float, Field(gt=0, le=1)] | Literal["auto"] = "auto"
    frames: int = Field(default=2, ge=1, le=100)
    max_settle_steps: int = Field(default=300, ge=1, le=100_000)
    retries: int = Field(default=3, ge=0, le=100)
    screen: bool = True
    diagnose: bool = True
    save_captures: bool = False


class TrackingSettings(Section):
    threshold_db: Annotated[float, Field(ge=0, le=60)] | Literal["off"] = 0.3
