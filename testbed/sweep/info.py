"""sweep.json: what a sweep is to do, with what, and how it ended."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.records import spare
from testbed.records.info import Status, origin
from testbed.records.migrate import stored_settings
from testbed.sweep.axes import Axis
from testbed.sweep.plan import SweepPlan

FORMAT = 1


@dataclass(frozen=True)
class SweepInfo:
    """inputs: the radios' identities and the digests of files, which a resumed sweep must find unchanged.

    config, file: the settings file and the sweep file that it began with, whose limits hold when it is resumed.
    """

    format: int
    status: Status
    model_only: bool
    simulated: bool
    emulated: bool
    started: str
    vary: tuple[Axis, ...]
    settings: dict[str, Any]
    versions: dict[str, str]
    inputs: dict[str, Any]
    ended: str | None = None
    error: str | None = None
    config: str | None = None
    file: str | None = None

    def plan(self) -> SweepPlan:
        return SweepPlan(stored_settings(self.settings).model_dump(mode="json"), self.vary, self.model_only)


def origin_of(info: SweepInfo) -> str:
    """Return where a sweep's figures came from."""
    return origin(info.simulated, info.emulated, info.model_only)


def read_sweep_info(folder: Path) -> SweepInfo:
    """Return a folder's sweep.json, or raise InputError."""
    if not spare.exists(folder / "sweep.json"):
        hint = "; for a run, use `testbed run --resume`" if (folder / "run.json").is_file() else ""
        raise InputError(f"{folder} is not a sweep's folder: it has no sweep.json{hint}")
    return spare.read_either(folder / "sweep.json", SweepInfo, FORMAT)
