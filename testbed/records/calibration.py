"""A calibration file: a distortion fit, and the conditions under which it holds."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fdaf.estimation.distortion import FLOORS
from fdaf.estimation.hardware import Hardware
from testbed.errors import InputError
from testbed.files.codec import read_json
from testbed.records.trial import RadioState
from testbed.settings.load import differences


@dataclass(frozen=True)
class Calibration:
    """rx_gains_db: the receive gains of the sweep, which a run keeps."""

    format: int
    created: str
    conditions: dict[str, Any]
    rx_gains_db: dict[str, float]
    radios: dict[str, RadioState]
    hardware: Hardware

    def __post_init__(self) -> None:
        fit = self.hardware.fit
        needed = {"kappa.source", "kappa.relay"}
        needed |= {f"{kind}.{node}" for kind in ("beta", "noise") for node in self.rx_gains_db}
        optional = {
            *FLOORS.values(),
            "phi.source",
            "phi.relay",
            *(f"psi.{node}" for node in self.rx_gains_db),
        }
        size = len(fit.names)
        if (
            set(fit.names) - optional != needed
            or fit.values.shape != (size,)
            or fit.covariance.shape != (size, size)
        ):
            raise ValueError("the fit does not match the nodes")
        if (fit.values < 0).any() or (fit.covariance.diagonal() <= 0).any():
            raise ValueError("the fit holds a negative power")

    def check(self, conditions: dict[str, Any], path: Path | None) -> None:
        """Raise InputError if the calibration does not hold under these conditions."""
        if changed := differences(self.conditions, conditions):
            raise InputError(
                f"the calibration {path} was made with other settings: {'; '.join(changed)}. "
                "Run `testbed calibrate` again, or leave calibration.file empty"
            )


def read_calibration(path: Path) -> Calibration:
    """Return the calibration in a file, or raise InputError."""
    return read_json(path, Calibration, newest_format=1)
