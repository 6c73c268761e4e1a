"""Where a sweep's finished trials are kept. Every table is made from these, and can be made again."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import msgspec

from testbed.backend.run_info import new_run_info
from testbed.errors import TestbedError
from testbed.records import table
from testbed.records.folder import RunFolder, append, read_trials, subfolder
from testbed.records.table import Row
from testbed.records.trial import Trial
from testbed.sweep.plan import Plan
from testbed.sweep.work import BUDGET_PARTS, Measured, Predicted, budget_cells

BUDGET_COLUMNS = [f"budget_{part}" for part in BUDGET_PARTS]
MAKING_COLUMNS = ("solver_start", "solver_steps", "scaled", "code_sha256", "flag", "reason")


def _most_users(plan: Plan) -> int:
    return max(values.get("design.users", plan.settings["design"]["users"]) for values in plan.grid())


class Journal(contextlib.nullcontext):
    """Predictions: a line of JSON for each trial, in order. From a torn line on, all is computed again."""

    def __init__(self, folder: Path, plan: Plan) -> None:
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
        ]

    def read(self) -> Iterator[tuple[int, list[Row]]]:
        """Yield each finished trial's point and rows."""
        return ((entry.point, [{"subbands": 1} | row for row in entry.rows]) for entry, _ in self._entries())

    def recover(self) -> list[int]:
        """Tidy up after a kill, and return how many trials each point has."""
        done, size = [0] * self._plan.size, 0
        for entry, length in self._entries():
            done[entry.point] += 1
            size += length
        if self._path.exists():
            try:
                os.truncate(self._path, size)
            except OSError as error:
                raise TestbedError(f"cannot write {self._path}: {error.strerror}") from None
        return done

    def add(self, entry: Predicted) -> tuple[int, list[Row]]:
        """Keep a trial, and return it as `read` would."""
        append(self._path, msgspec.json.encode(entry) + b"\n")
        return entry.point, entry.rows

    def _entries(self) -> Iterator[tuple[Predicted, int]]:
        with contextlib.suppress(FileNotFoundError, msgspec.MsgspecError), self._path.open("rb") as lines:
            for number, line in enumerate(itertools.islice(lines, self._plan.size * self._plan.trials)):
                entry = msgspec.json.decode(line, type=Predicted)
                if not line.endswith(b"\n") or (entry.point, entry.trial) != divmod(
                    number, self._plan.trials
                ):
                    return
                yield entry, len(line)


class PointFolders(contextlib.ExitStack):
    """Measurements: a run folder for each point. Leaving records how the one under way ended."""

    def __init__(self, folder: Path, plan: Plan) -> None:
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

    def recover(self) -> list[int]:
        """Tidy up after a kill, and return how many trials each point has."""
        done = [0] * self._plan.size
        for number in range(self._plan.size):
            if (self._path(number) / "run.json").exists():
                with RunFolder.reopen(self._path(number)) as run:
                    done[number] = run.count
                    if run.count >= self._plan.trials and run.info.status != "complete":
                        run.begin()
        return done

    def add(self, entry: Measured) -> tuple[int, list[Row]]:
        """Keep a trial, and return it as `read` would."""
        point = entry.point
        if self._open is None:
            subfolder(self._home)
            if ((path := self._path(point.number)) / "run.json").exists():
                self._open = self.enter_context(RunFolder.reopen(path))
                self._open.begin()
            else:
                info = new_run_info(
                    "sweep", point.settings, entry.nodes, entry.calibration, entry.code_sha256
                )
                self._open = self.enter_context(RunFolder.create(path, info))
        self._open.add(entry.trial, entry.arrays, entry.tapes)
        self._open.add_logs(entry.logs)
        if self._open.count == self._plan.trials:
            self.close()
            self._open = None
        return point.number, _rows(entry.trial, point.settings.design.users)

    def _path(self, point: int) -> Path:
        return self._home / f"{point:04d}"


def _rows(trial: Trial, users: int) -> list[Row]:
    rows = zip(table.rows(trial, users), trial.results, strict=True)
    return [row | budget_cells(result.budget) for row, result in rows]


def open_store(folder: Path, plan: Plan) -> Journal | PointFolders:
    """Return the store that goes with the plan. Nothing is read or written yet."""
    return (Journal if plan.model_only else PointFolders)(folder, plan)
