"""A node in a child process, for a radio on the controller's own machine. Radio libraries need one each.

The child reads its settings from standard input, and ends when that closes: also if its parent is killed.
"""

import contextlib
import gc
import json
import logging
import os
import select
import signal
import subprocess
import sys
import threading

from testbed.backend.hosting import FREE_PORT, own_node
from testbed.errors import InputError, TestbedError
from testbed.output import unblock
from testbed.radios import library_log
from testbed.settings import Settings, settings_from

log = logging.getLogger(__name__)
START_S = 180  # USRPs open in turn, and each may have to load its FPGA
STOP_S = 15


class ChildNode:
    """The parent's side. A child that dies or freezes cannot mute its radio, so another is started: opening mutes."""

    def __init__(self, name: str, settings: Settings) -> None:
        self._name, self._settings = name, settings
        self._address: str | None = None
        """Known while the radio has been opened, and not yet closed."""
        self._start(FREE_PORT)

    def _start(self, address: str) -> None:
        # In a session of its own, Ctrl-C reaches it through the controller, which has first stopped asking.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, self._name, address],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
            text=True,
        )
        assert self._process.stdin
        with contextlib.suppress(BrokenPipeError):
            print(self._settings.model_dump_json(), file=self._process.stdin, flush=True)

    def address(self) -> str:
        """Wait until the node listens."""
        output = self._process.stdout
        assert output
        line = output.readline() if select.select([output], [], [], START_S)[0] else ""
        if not line:
            raise TestbedError(f"the {self._name}'s process did not start; `testbed doctor` checks its radio")
        answer = json.loads(line)
        if "error" in answer:
            raise (InputError if answer["exit_status"] == 2 else TestbedError)(
                f"{self._name}: {answer['error']}"
            )
        self._address = answer["address"]
        return answer["address"]

    def check(self, *, frozen: bool = False) -> None:
        """If the process has ended, or is frozen, start another on the same address; or raise."""
        if frozen:
            self._process.kill()
            self._process.wait()
        if self._address and self._process.poll() is not None:
            self._replace(self._address)

    def close(self) -> None:
        self._end()
        if self._address and self._process.returncode:
            try:
                self._replace(FREE_PORT)
            except TestbedError as error:
                log.warning("%s", error)
            finally:
                self._end()

    def _replace(self, address: str) -> None:
        self._end()
        ended = f"the {self._name}'s process ended with status {self._process.returncode}"
        self._start(address)
        try:
            self.address()
        except TestbedError as error:
            raise TestbedError(
                f"{ended}, and its radio may still be transmitting: cut its power, or let `testbed doctor` mute "
                f"it. A new process failed too: {error}"
            ) from None
        log.warning("%s. A new one has muted its radio", ended)

    def _end(self) -> None:
        for stream in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                assert stream
                stream.close()
        self._process.send_signal(signal.SIGCONT)
        for stop in (self._process.terminate, self._process.kill, self._process.wait):
            try:
                self._process.wait(STOP_S)
                return
            except subprocess.TimeoutExpired:
                stop()


def _main(name: str, address: str) -> None:
    gc.freeze()  # No collection, in a stream or at the exit, need go through what the imports have made.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    stop = threading.Event()
    # Radio libraries print to standard output, which is kept for the one answer.
    answer = os.fdopen(os.dup(1), "w", buffering=1)
    library_log.capture()
    unblock()
    os.dup2(2, 1)

    def wait_for_parent() -> None:
        while os.read(0, 1):
            pass
        stop.set()

    with contextlib.suppress(KeyboardInterrupt, BrokenPipeError):
        if not (line := sys.stdin.readline()).endswith("\n"):
            return  # the parent has gone already
        try:
            with own_node(name, settings_from(json.loads(line)), address) as server:
                threading.Thread(target=wait_for_parent, daemon=True).start()
                print(json.dumps({"address": server.address}), file=answer)
                server.serve(stop)
        except TestbedError as error:
            print(json.dumps({"error": str(error), "exit_status": error.exit_status}), file=answer)


if __name__ == "__main__":
    _main(*sys.argv[1:])
