"""Settings of the nodes and of the network between them. config.yaml explains each one."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, field_validator

from testbed.settings.drivers import PlutoOptions, SoapyOptions
from testbed.settings.section import Section

MAX_ANTENNAS = 16
KEY_NAME = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"
_ADDRESS = re.compile(r"tcp://(\*|[A-Za-z0-9._-]+):(\*|\d{1,5})")


def check_address(address: str) -> str:
    """Return a ZeroMQ address, or raise ValueError."""
    match = _ADDRESS.fullmatch(address)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise ValueError(f"{address!r} is not of the form tcp://HOST:PORT")
    return address


def _check_reachable(address: str) -> str:
    if "*" in check_address(address):
        raise ValueError(f"{address!r} must name one host and port, to connect to")
    return address


Address = Annotated[str, AfterValidator(_check_reachable)]
Antennas = Annotated[int, Field(ge=1, le=MAX_ANTENNAS)]
Dbm = Annotated[float, Field(ge=-150, le=100)]
Driver = Literal["sim", "pluto", "soapy"]
KeyName = Annotated[str, Field(pattern=KEY_NAME)]


class NodeSettings(Section):
    address: Address | None = None
    bind: Annotated[str, AfterValidator(check_address)] | None = None
    driver: Driver | None = None
    uri: str | None = None
    antennas: Antennas | None = None
    tx_gain_db: float | None = Field(default=None, ge=-90, le=0)
    rx_gain_db: Annotated[float, Field(ge=-20, le=100)] | Literal["auto"] = "auto"
    max_tx_gain_db: float | None = Field(default=None, ge=-90, le=0)
    bands_hz: tuple[tuple[float, float], ...] = ()
    tx_full_scale_dbm: Dbm | Literal["off"] | None = None
    rx_full_scale_dbm: Dbm | Literal["off"] | None = None
    pluto: PlutoOptions = PlutoOptions()
    soapy: SoapyOptions = SoapyOptions()

    @field_validator("bands_hz")
    @classmethod
    def _ordered(cls, bands: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
        if not all(0 < low < high for low, high in bands):
            raise ValueError("each band must be [lowest, highest], as in [[2.4 GHz, 2.4835 GHz]]")
        return bands


class NetworkSettings(Section):
    timeout_s: float = Field(default=10, ge=0.1, le=600)
    lease_s: float = Field(default=1.5, ge=0.2, le=60)
    stall_s: float = Field(default=5, ge=0.2, le=86_400)
    rejoin_s: float = Field(default=30, ge=0, le=86_400)
    keys: Path | None = None
    controller: KeyName = "controller"
    allowed_controllers: tuple[KeyName, ...] = Field(default=("controller",), min_length=1)
    allow_unencrypted: bool = False
