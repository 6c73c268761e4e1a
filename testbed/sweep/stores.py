"""Where a sweep's finished trials are kept. Every table is made from these, and can be made again."""

import contextlib
import itertools
import os
import shutil
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from testbed.backend.run_info import new_run_info
from testbed.errors import InputError, TestbedError
from testbed.records import migrate, spare, table
from testbed.records.folder import RunFolder, append, new_aside, subfolder
from testbed.records.info import read_info
from testbed.records.table import Row
from testbed.records.trial import Flag, Trial
from testbed.records.trials import losses, read_trials
from testbed.sweep.plan import SweepPlan
from testbed.sweep.work import BUDGET_PARTS, Measured, Predicted, budget_cells

BUDGET_COLUMNS = [f"budget_{part}" for part in BUDGET_PARTS]
MAKING_COLUMNS = ("solver_start", "solver_steps", "scaled", "code_sha256", "flag", "reason")
_CHECKSUM = b',"crc32":'


def _most_users(plan: SweepPlan) -> int:
    return max(values.get("design.users", plan.settings["design"]["users"]) for values in plan.grid())


def _completed(rows: list[Row]) -> list[Row]:
    """Return a trial's predictions with the columns that follow from the others."""
    streams = next(filter(None, (row.get("streams") for row in rows)), None)
    return [
        migrate.prediction(row)
        | table.outage_cells(Flag(row.get("flag", "")), row.get("mse_predicted"), streams)
        for row in rows
    ]


class Journal(contextlib.nullcontext):
    """Predictions: a line of JSON for each trial, in order. From a torn line on, all is computed again."""

    def __init__(self, folder: Path, plan: SweepPlan) -> None:
        super().__init__(None)
        self._path, self._plan = folder / "journal.jsonl", plan
        users = _most_users(plan)
        per_user = [f"mse_user{user}_predicted" for user in range(1, users + 1) if users > 1]
        figures = [
            "mse_predicted",
            "rate_predicted",
            *per_user,
            "streams",
            "power_s",
            "power_r",
            "loop_gain",
            "stop_reason",
        ]
        self.columns = [
            "trial",
            "method",
            *figures,
            *BUDGET_COLUMNS,
            "ber_predicted",
            *MAKING_COLUMNS,
            "subbands",
            "outage",
            "mse_with_outages",
            "software",
        ]

    def read(self) -> Iterator[tuple[int, list[Row]]]:
        """Yield each finished trial's point and rows."""
        return ((entry.point, _completed(entry.rows)) for entry, _ in self._entries())

    def losses(self, *, complete: bool) -> list[str]:
        """Return a sentence if trials are lost. A kill may tear the last line, which is no loss."""
        lengths, total = [length for _, length in self._entries()], self._plan.size * self._plan.trials
        if not self._path.is_file():
            return [f"{self._path} is missing. Resuming computes its trials again"] * complete
        with self._path.open("rb") as lines:
            lines.seek(sum(lengths))
            if len(lengths) == total or not (complete or lines.readline().endswith(b"\n")):
                return []
        return [
            f"{self._path} is damaged from line {len(lengths) + 1} on. Resuming computes those trials again"
        ]

    def recover(self) -> list[Sequence[int]]:
        """Tidy up after a kill, and return the trials that each point lacks."""
        done, size = [0] * self._plan.size, 0
        for entry, length in self._entries():
            done[entry.point] += 1
            size += length
        if self._path.exists():
            try:
                if self.losses(complete=False):
                    shutil.copy(self._path, new_aside(self._path.parent))
                os.truncate(self._path, size)
            except OSError as error:
                raise TestbedError(f"cannot write {self._path}: {error.strerror}") from None
        return [range(count, self._plan.trials) for count in done]

    def add(self, entry: Predicted) -> tuple[int, list[Row]]:
        """Keep a trial, and return it as `read` would."""
        text = msgspec.json.encode(entry)[:-1]
        append(self._path, b"%s%s%d}\n" % (text, _CHECKSUM, zlib.crc32(text)))
        return entry.point, _completed(entry.rows)

    def _entries(self) -> Iterator[tuple[Predicted, int]]:
        with (
            contextlib.suppress(FileNotFoundError, msgspec.MsgspecError, UnicodeError, RecursionError),
            self._path.open("rb") as lines,
        ):
            for number, line in enumerate(itertools.islice(lines, self._plan.size * self._plan.trials)):
                entry = msgspec.json.decode(line, type=Predicted)
                text, has_checksum, checksum = line.rstrip().rpartition(
                    _CHECKSUM
                )  # the first release wrote none
                whole = line.endswith(b"\n") and (not has_checksum or checksum == b"%d}" % zlib.crc32(text))
                if not whole or (entry.point, entry.trial) != divmod(number, self._plan.trials):
                    return
                yield entry, len(line)


class PointFolders(contextlib.ExitStack):
    """Measurements: a run folder for each point. Leaving records how the one under way ended."""

    def __init__(self, folder: Path, plan: SweepPlan) -> None:
        super().__init__()
        self._home, self._plan = folder / "points", plan
        self._open: RunFolder | None = None
        self.columns = [*table.columns(_most_users(plan)), *BUDGET_COLUMNS]

    def read(self) -> Iterator[tuple[int, list[Row]]]:
        """Yield each finished trial's point and rows."""
        for number, values in enumerate(self._plan.grid()):
            users = values.get("design.users", self._plan.settings["design"]["users"])
            for trial in read_trials(self._path(number)):
                yield number, _rows(trial, users)

    def losses(self, *, complete: bool) -> list[str]:
        """Return a sentence for each file that is missing or damaged."""
        found = []
        for path in map(self._path, range(self._plan.size)):
            try:
                found += losses(path, read_info(path), thorough=True)
            except InputError as error:
                found += [str(error)] * (complete or (path / "trials").exists())
        return found

    def recover(self) -> list[Sequence[int]]:
        """Tidy up after a kill, and return the trials that each point lacks."""
        missing: list[Sequence[int]] = [range(self._plan.trials)] * self._plan.size
        for number, path in enumerate(map(self._path, range(self._plan.size))):
            if spare.exists(path / "run.json") or (path / "trials").exists():
                with RunFolder.reopen(path) as run:
                    missing[number] = run.missing(self._plan.trials)
                    if not missing[number]:
                        run.begin()
        return missing

    def add(self, entry: Measured) -> tuple[int, list[Row]]:
        """Keep a trial, and return it as `read` would."""
        point = entry.point
        if self._open is None:
            subfolder(self._home)
            if spare.exists((path := self._path(point.number)) / "run.json"):
                self._open = self.enter_context(RunFolder.reopen(path))
                self._open.begin()
            else:
                info = new_run_info(
                    "sweep", point.settings, entry.nodes, entry.calibration, entry.code_sha256
                )
                self._open = self.enter_context(RunFolder.create(path, info))
        self._open.add(entry.trial, entry.arrays, entry.recordings)
        self._open.add_logs(entry.logs)
        if not self._open.missing(self._plan.trials):
            self.close()
            self._open = None
        return point.number, _rows(entry.trial, point.settings.design.users)

    def _path(self, point: int) -> Path:
        return self._home / f"{point:04d}"


def _rows(trial: Trial, users: int) -> list[Row]:
    rows = zip(table.rows(trial, users), trial.results, strict=True)
    return [row | budget_cells(result.budget) for row, result in rows]


def open_store(folder: Path, plan: SweepPlan) -> Journal | PointFolders:
    """Return the store that goes with the plan. Nothing is read or written yet."""
    return (Journal if plan.model_only else PointFolders)(folder, plan)
