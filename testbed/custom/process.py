"""Starts the worker of one method, waits for its answers, and ends it with all that it has started."""

import contextlib
import json
import os
import select
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from testbed.records.trial import Flag, Flagged

GLANCE_S = 0.2
WORKER = Path(__file__).with_name("worker.py")


class Process:
    """Its standard output and error are appended to `log`."""

    def __init__(self, log: Path) -> None:
        (their_orders, self._orders), (self._answers, their_answers) = os.pipe(), os.pipe()
        try:
            with log.open("ab") as output:
                self._child = subprocess.Popen(
                    [sys.executable, "-P", "-u", "-B", WORKER, str(their_orders), str(their_answers)],
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    pass_fds=(their_orders, their_answers),
                    start_new_session=True,
                )
        finally:
            os.close(their_orders)
            os.close(their_answers)

    def ask(self, order: dict[str, Any], timeout_s: float) -> dict[str, Any]:
        """Return the worker's answer; or raise Flagged, after which the process must be closed."""
        deadline, line = time.monotonic() + timeout_s, b""
        with contextlib.suppress(BrokenPipeError):  # its end shows below
            os.write(self._orders, json.dumps(order, default=str).encode() + b"\n")
        while not line.endswith(b"\n"):
            if select.select([self._answers], [], [], GLANCE_S)[0] and (
                more := os.read(self._answers, 1 << 16)
            ):
                line += more
            elif (status := self._child.poll()) is not None:
                raise Flagged(Flag.METHOD_ERROR, f"its process {ending(status)}")
            elif time.monotonic() > deadline:
                raise Flagged(
                    Flag.METHOD_TIMEOUT,
                    f"it gave no answer within {timeout_s:g} s, and was stopped; raise its timeout_s to wait longer",
                )
        return json.loads(line)

    def close(self) -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._child.pid, signal.SIGKILL)
        self._child.wait()
        os.close(self._orders)
        os.close(self._answers)


def ending(status: int) -> str:
    """Return in words how a process has ended."""
    return (
        f"was ended by signal {-status} ({signal.strsignal(-status)})"
        if status < 0
        else f"exited with status {status}"
    )
