"""The folder of `testbed figures`: what was asked for, and each job's samples as soon as it has finished."""

import json
import logging
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

from fdaf.words import counted
from testbed.errors import InputError
from testbed.files.atomic import write_atomic
from testbed.records import spare
from testbed.records.folder import append
from testbed.records.info import Status
from testbed.sweep.studies import Sample

log = logging.getLogger(__name__)
FORMAT = 1
Result = tuple[int, list[Sample]]


@dataclass(frozen=True)
class FiguresInfo:
    """figures.json. The first release wrote it only at the end, and without a status."""

    format: int
    model_only: bool
    draws: int
    seed: int
    studies: list[str]
    versions: dict[str, str]
    status: Status = "complete"


def read_figures_info(folder: Path) -> FiguresInfo:
    if not spare.exists(folder / "figures.json"):
        raise InputError(f"{folder} does not come from `testbed figures`: it has no figures.json")
    return spare.read_either(folder / "figures.json", FiguresInfo, FORMAT)


class StudyJournal:
    """For the process that holds the folder's lock. done: each finished job's result, by its place among the jobs."""

    def __init__(self, folder: Path, info: FiguresInfo) -> None:
        self._path, self._folder, self._info = folder / "journal.jsonl", folder, info
        self.done: dict[int, Result] = {}
        lines = self._path.read_bytes().splitlines(keepends=True) if self._path.is_file() else []
        whole = [line for line in lines if self._take(line)]
        if len(whole) < len(lines):
            log.warning(
                "%s: %s damaged, and will be computed again",
                self._path,
                counted(len(lines) - len(whole), "line is", "lines are"),
            )
            write_atomic(self._path, b"".join(whole))
        self.set_status("running")

    def _take(self, line: bytes) -> bool:
        try:
            entry, checksum = json.loads(line)
            job, draw, samples = entry
            if not line.endswith(b"\n") or checksum != zlib.crc32(json.dumps(entry).encode()):
                return False
            self.done[job] = draw, [Sample(*sample) for sample in samples]
        except (ValueError, TypeError, RecursionError):
            return False
        return True

    def add(self, job: int, result: Result) -> None:
        entry = [job, *result]
        append(self._path, json.dumps([entry, zlib.crc32(json.dumps(entry).encode())]).encode() + b"\n")
        self.done[job] = result

    def set_status(self, status: Status) -> None:
        spare.write_twice(self._folder / "figures.json", replace(self._info, status=status))
