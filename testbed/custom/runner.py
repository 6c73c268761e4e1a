"""Hands a problem to a user's method, and makes a checked design of its answer."""

import os
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

import fdaf
from testbed.custom.code import Code
from testbed.custom.process import Process, ending
from testbed.errors import InputError
from testbed.files.arrays import read_arrays
from testbed.files.problem_file import restored
from testbed.records.trial import Flag, Flagged

LEAST_START_S = 60  # for Python to start and import, which a short timeout_s is not meant to cover
LONGEST_LOG = 1 << 20
LAST_LINES = 3


class Runner:
    """A function is loaded once, and again after it has hung or crashed. A command is run for each problem."""

    def __init__(self, name: str, code: Code) -> None:
        self._name, self._code, self._method = name, code, code.method
        self._scratch = tempfile.TemporaryDirectory(prefix="fdaf-method-", ignore_cleanup_errors=True)
        self._log = Path(self._scratch.name, "output")
        self._log.touch()
        self._process: Process | None = None

    def check(self) -> None:
        """Raise InputError if the function cannot be loaded, or the program is not there."""
        if not self._method.command:
            try:
                self._start()
            except Flagged as failure:
                raise InputError(
                    f"design.custom.{self._name}.python: cannot load {self._method}: {failure}"
                ) from None
            return
        program = self._method.command[0]
        if not shutil.which(self._method.folder / program if os.sep in program else program):
            raise InputError(
                f"design.custom.{self._name}.command: there is no program {program} that can be run; "
                "install it, or give its whole path"
            )

    def design(self, problem: fdaf.Problem) -> fdaf.Design:
        """Return the method's design, within every limit; or raise Flagged."""
        try:
            self._start()
            began = time.perf_counter()
            answer = self._run_command(problem) if self._method.command else self._call_function(problem)
            seconds = time.perf_counter() - began
            arrays = read_arrays(answer)
            if missing := [key for key in "FG" if key not in arrays]:
                raise InputError(f"its answer holds no {' and no '.join(missing)}")
            if self._method.command:
                arrays = {key: restored(array, problem.subbands) for key, array in arrays.items()}
            design = fdaf.Design.of(problem, arrays["F"], arrays["G"], arrays.get("C"), method=self._name)
        except (Flagged, InputError, fdaf.ProblemError) as error:
            flag = error.flag if isinstance(error, Flagged) else Flag.INVALID_DESIGN
            # Without the scratch folder's random name, equal runs give equal files.
            reason = str(error).replace(self._scratch.name + os.sep, "")
            raise Flagged(flag, reason) from None
        return replace(design, seconds=seconds)

    def take_log(self) -> str:
        """Return the end of what the method has printed since the last call."""
        text = self._printed(0)
        os.truncate(self._log, 0)
        return text

    def close(self) -> None:
        self._stop()
        self._scratch.cleanup()

    def _call_function(self, problem: fdaf.Problem) -> Path:
        given, answer = self._fresh_files(".npz")
        arrays: dict[str, Any] = problem.to_arrays()
        np.savez(given, **arrays)
        self._ask({"problem": given, "answer": answer}, self._method.timeout_s)
        return answer

    def _run_command(self, problem: fdaf.Problem) -> Path:
        given, answer = self._fresh_files(".mat")
        # MATLAB would round every product with an integer, so whole numbers go as doubles too.
        arrays = problem.to_arrays() | {"subbands": np.array(problem.subbands)}
        savemat(given, {key: 1.0 * array for key, array in arrays.items()})
        folder, copies = self._code.place(Path(self._scratch.name, "copy"))
        command = [copies.get(word, word) for word in self._method.command or ()]
        log_size = self._log.stat().st_size
        order = {"folder": folder, "command": [*command, given, answer]}
        status = self._ask(order, self._method.timeout_s)["status"]
        if status or not answer.exists():
            what = ending(status) if status else "wrote nothing to the path in its last argument"
            printed = " ".join(" ".join(self._printed(log_size).strip().splitlines()[-LAST_LINES:]).split())[
                -500:
            ]
            raise Flagged(Flag.METHOD_ERROR, f"the command {what}" + (f": {printed}" if printed else ""))
        return answer

    def _fresh_files(self, suffix: str) -> tuple[Path, Path]:
        given, answer = (Path(self._scratch.name, stem + suffix) for stem in ("problem", "design"))
        answer.unlink(missing_ok=True)
        return given, answer

    def _start(self) -> None:
        if self._process is not None:
            return
        self._process = Process(self._log)
        try:
            if self._method.python:
                folder, copies = self._code.place(Path(self._scratch.name, "copy"))
                home, _, function = self._method.python.rpartition(":")
                if Path(home).is_absolute():
                    home = str(copies.get(home, home))
                path = [folder, self._method.folder, *map(os.path.abspath, sys.path)]
                order = {"folder": folder, "load": f"{home}:{function}", "path": path}
                self._ask(order, max(self._method.timeout_s, LEAST_START_S))
        except BaseException:
            self._stop()
            raise

    def _ask(self, order: dict[str, Any], timeout_s: float) -> dict[str, Any]:
        assert self._process
        try:
            answer = self._process.ask(order, timeout_s)
        except BaseException:  # after Ctrl-C too, or its late answer would pass for that to the next problem
            self._stop()
            raise
        for key, flag in (("error", Flag.METHOD_ERROR), ("nonsense", Flag.INVALID_DESIGN)):
            if key in answer:
                raise Flagged(flag, answer[key])
        return answer

    def _printed(self, start: int) -> str:
        with self._log.open("rb") as log:
            log.seek(max(start, self._log.stat().st_size - LONGEST_LOG))
            return log.read(LONGEST_LOG).decode(errors="replace")

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process:
            process.close()
