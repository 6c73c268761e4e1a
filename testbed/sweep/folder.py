"""Writes a sweep's folder, so that a kill loses only the trials under way."""

import contextlib
import csv
import logging
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from fdaf.words import counted
from testbed.errors import TestbedError
from testbed.files.atomic import write_atomic
from testbed.records import spare
from testbed.records.folder import append
from testbed.records.info import Status, now, status_after
from testbed.records.table import Row, csv_lines
from testbed.records.warnings import warn_once
from testbed.sweep.axes import as_text
from testbed.sweep.info import SweepInfo
from testbed.sweep.stores import Journal, PointFolders, open_store
from testbed.sweep.summary import summarise, summary_columns

log = logging.getLogger(__name__)


class SweepFolder:
    """For the process that holds the folder's lock. missing: the trials that each point lacked at the start."""

    def __init__(self, path: Path, info: SweepInfo) -> None:
        self.path, self.info, self.plan = path, info, info.plan()
        self._store, self._grid = open_store(path, self.plan), list(self.plan.grid())
        self._columns = ["point", *self.plan.keys, *self._store.columns]
        for leftover in path.rglob(".*.tmp"):
            leftover.unlink()
        for loss in losses(path, info, self._store):
            warn_once(loss)
        self.missing = self._store.recover()
        self.count = self._at_start = self.plan.size * self.plan.trials - sum(map(len, self.missing))

    @contextmanager
    def running(self) -> Iterator[None]:
        """Mark the sweep as running, and on leaving record how it ended."""
        self._set_status("running")
        try:
            self._rewrite_results()
            with self._store:
                yield
            if self._at_start:  # a point that was done again stands at the end
                self._rewrite_results()
        except BaseException as error:
            try:
                self._set_status(*status_after(error))
                self.write_summary()
            except TestbedError as second:
                log.warning("the sweep's end could not be recorded: %s", second)
            again = f"testbed sweep --resume {shlex.quote(str(self.path))}"
            log.info(
                "%s kept; go on with `%s`",
                counted(self.count, "finished trial is", "finished trials are"),
                again,
            )
            raise
        self._set_status("complete")

    def add(self, entry: Any) -> tuple[int, list[Row]]:
        """Keep a trial, `Predicted` or `Measured` as the plan says, and return its point and rows."""
        point, rows = self._store.add(entry)
        self.count += 1
        self._append_results(point, rows)
        return point, rows

    def write_summary(self) -> list[Row]:
        """Write summary.csv, and return its rows."""
        summary = summarise(self.plan, self._store.read())
        write_atomic(self.path / "summary.csv", _csv(summary, summary_columns(self.plan), header=True))
        return summary

    def _rewrite_results(self) -> None:
        write_atomic(self.path / "results.csv", _csv([], self._columns, header=True))
        for point, rows in self._store.read():
            self._append_results(point, rows)

    def _append_results(self, point: int, rows: list[Row]) -> None:
        placed = ({"point": point, **self._grid[point], **row} for row in rows)
        append(self.path / "results.csv", _csv(placed, self._columns, header=False))

    def _set_status(self, status: Status, error: str | None = None) -> None:
        self.info = replace(
            self.info, status=status, error=error, ended=None if status == "running" else now()
        )
        spare.write_twice(self.path / "sweep.json", self.info)


def losses(path: Path, info: SweepInfo, store: Journal | PointFolders) -> list[str]:
    """Return a sentence for each of a sweep's files that is missing or damaged."""
    found = store.losses(complete=info.status == "complete")
    if info.status == "complete" and not found:
        plan = info.plan()
        rows = {
            "results.csv": sum(len(rows) for _, rows in store.read()),
            "summary.csv": len(summarise(plan, store.read())),
        }
        remedy = "is missing or damaged. Resuming makes it again from the trials"
        found += [f"{path / name} {remedy}" for name, count in rows.items() if _rows_in(path / name) != count]
    return found


def _rows_in(path: Path) -> int | None:
    with (
        contextlib.suppress(OSError, ValueError, csv.Error),
        path.open(newline="", encoding="utf-8") as lines,
    ):
        return sum(None not in row.values() for row in csv.DictReader(lines))
    return None


def _csv(rows: Iterable[Row], columns: list[str], *, header: bool) -> bytes:
    flat = (
        {key: as_text(value) if isinstance(value, list) else value for key, value in row.items()}
        for row in rows
    )
    return csv_lines(flat, columns, header=header)
