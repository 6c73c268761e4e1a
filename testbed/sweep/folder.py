"""Writes a sweep's folder, so that a kill loses only the trials under way."""

import logging
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from testbed.errors import TestbedError
from testbed.files.atomic import write_atomic
from testbed.files.codec import write_json
from testbed.records.folder import append
from testbed.records.info import Status, now
from testbed.records.table import Row, csv_lines
from testbed.sweep.axes import as_text
from testbed.sweep.info import SweepInfo
from testbed.sweep.stores import open_store
from testbed.sweep.summary import summarise, summary_columns

log = logging.getLogger(__name__)


class SweepFolder:
    """For the process that holds the folder's lock. done: how many trials each point had at the start."""

    def __init__(self, path: Path, info: SweepInfo) -> None:
        self.path, self.info, self.plan = path, info, info.plan()
        self._store, self._grid = open_store(path, self.plan), list(self.plan.grid())
        self._columns = ["point", *self.plan.keys, *self._store.columns]
        for leftover in path.rglob(".*.tmp"):
            leftover.unlink()
        self.done = self._store.recover()
        self.count = sum(self.done)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Mark the sweep as running, and on leaving record how it ended."""
        self._set_status("running")
        try:
            self._rewrite_results()
            with self._store:
                yield
            if any(self.done):  # a point that was done again stands at the end
                self._rewrite_results()
        except BaseException as error:
            try:
                if isinstance(error, KeyboardInterrupt):
                    self._set_status("aborted", "interrupted")
                else:
                    self._set_status("failed", str(error) if isinstance(error, TestbedError) else repr(error))
                self.write_summary()
            except TestbedError as second:
                log.warning("the sweep's end could not be recorded: %s", second)
            again = f"testbed sweep --resume {shlex.quote(str(self.path))}"
            log.info("%d finished trial(s) are kept; go on with `%s`", self.count, again)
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
        write_json(self.path / "sweep.json", self.info)


def _csv(rows: Iterable[Row], columns: list[str], *, header: bool) -> bytes:
    flat = (
        {key: as_text(value) if isinstance(value, list) else value for key, value in row.items()}
        for row in rows
    )
    return csv_lines(flat, columns, header=header)
