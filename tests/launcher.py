"""Starts the `testbed` command by forking a process that has already imported what it needs.

Those imports are half of a short run. Each command still gets a process of its own, in which it parses its
arguments, waits for its threads and runs its exit handlers as `python -m testbed` does.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

LIBRARIES = (
    "jinja2", "matplotlib.backends.backend_svg", "matplotlib.figure", "pydantic.main", "rich.table", "scipy.fft",
    "scipy.io", "scipy.optimize", "scipy.signal", "typer", "yaml", "zmq",
)  # fmt: skip
OURS = (
    "fdaf.dsp.recorded.analysis", "fdaf.solvers.baselines", "fdaf.solvers.pdd.fast", "testbed.cli.app",
    "testbed.cli.results", "testbed.doctor", "testbed.report.run_page", "testbed.report.sweep_page",
    "testbed.runs.replay", "testbed.runs.run", "testbed.sweep.run",
)  # fmt: skip
PACKAGES = ("fdaf", "sim_backend", "testbed")
NUMBER_BYTES = 12
YOUNG_OBJECTS = 50_000  # between two collections of garbage; Python's own 700 are slower

_statuses = []  # in a forked command, its exit status once it has one


@cache
def _server():
    ours, theirs = socket.socketpair()
    with theirs:
        command = [sys.executable, "-P", __file__]
        server = subprocess.Popen(command, cwd=Path(__file__).parent, stdin=theirs, stdout=subprocess.DEVNULL)
    atexit.register(server.wait)
    atexit.register(ours.close)
    return ours


class Forked:
    """A running command, with as much of `subprocess.Popen` as the tests use. Use it in a `with`.

    stdout: a file, or subprocess.PIPE. stderr: a file. afresh: the command imports our packages by itself,
    draws its report's pictures whatever $FDAF_BLANK_PICTURES says, and ends by freeing its modules.
    """

    def __init__(self, arguments, *, cwd, stdout, stderr, start_new_session=False, afresh=False):
        self.args, self.returncode, self.stdout = arguments, None, None
        order = [arguments, os.fspath(Path(cwd).absolute()), dict(os.environ), start_new_session, afresh]
        self._link, theirs = socket.socketpair()
        self._reading = threading.Lock()
        with ExitStack() as handed_over:
            handed_over.enter_context(theirs)
            if stdout == subprocess.PIPE:
                self.stdout, stdout = map(os.fdopen, os.pipe(), ("rb", "wb"))
                handed_over.enter_context(stdout)
            socket.send_fds(_server(), [b"!"], [file.fileno() for file in (theirs, stdout, stderr)])
        self._link.sendall(json.dumps(order).encode())
        self._link.shutdown(socket.SHUT_WR)
        self.pid = self._number()

    def _number(self):
        return int(self._link.recv(NUMBER_BYTES, socket.MSG_WAITALL))

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._link], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._reading:
                if self.returncode is None:
                    self.returncode = self._number()
        return self.returncode

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.stdout:
            self.stdout.close()
        with self._link:
            self.wait()


def run(arguments, cwd, timeout, afresh=False):
    """As `subprocess.run`, with the output captured as text."""
    with tempfile.TemporaryDirectory() as folder:
        out, err = Path(folder, "stdout"), Path(folder, "stderr")
        with (
            out.open("w") as stdout,
            err.open("w") as stderr,
            Forked(arguments, cwd=cwd, stdout=stdout, stderr=stderr, afresh=afresh) as command,
        ):
            try:
                status = command.wait(timeout)
            finally:
                command.kill()
        return subprocess.CompletedProcess(arguments, status, out.read_text(), err.read_text())


def without_report_pictures(draw):
    """Return `chart.draw` for files only. Matplotlib takes half of a short run to draw its report.

    The report's curves are still computed.
    """

    def draw_files_only(panels, stamp, image_format, **layout):
        return b"<svg/>" if image_format == "svg" else draw(panels, stamp, image_format, **layout)

    return draw_files_only


def _reopen_output():
    """The inherited streams remember whether the launcher's own descriptors were files."""
    for name in ("stdout", "stderr"):
        old = getattr(sys, name)
        new = os.fdopen(old.fileno(), "w", encoding=old.encoding, errors=old.errors, closefd=False)
        new.reconfigure(line_buffering=old.line_buffering or old.write_through)
        setattr(sys, name, new)


def _become_command(arguments, cwd, environment, afresh):
    _reopen_output()
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = arguments
    sys.path.insert(0, cwd)
    if afresh or any(Path(package).is_dir() for package in PACKAGES):
        for name in [name for name in sys.modules if name.partition(".")[0] in PACKAGES]:
            del sys.modules[name]
    elif environment.get("FDAF_BLANK_PICTURES"):
        chart = sys.modules["testbed.report.chart"]
        chart.draw = without_report_pictures(chart.draw)
    try:
        runpy.run_module("testbed", run_name="__main__", alter_sys=True)
    except SystemExit as stop:
        if not afresh:
            _statuses.append(stop.code)
        raise


def _leave_early():
    """The last exit handler. Freeing the modules would copy every page that the fork shares with the launcher."""
    if _statuses:
        with suppress(OSError):  # Python then reports it in its own way
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(_statuses[0])


def _attend(link, stdout, stderr):
    """Fork the command. Tell the test its process id, and later its exit status."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for standard, descriptor in enumerate([os.open(os.devnull, os.O_RDONLY), stdout, stderr]):
        os.dup2(descriptor, standard)
        os.close(descriptor)
    with os.fdopen(link, "r+b", buffering=0) as test:
        arguments, cwd, environment, new_session, afresh = json.load(test)
        if child := os.fork():
            try:
                test.write(b"%*d" % (NUMBER_BYTES, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])))
            finally:
                os._exit(0)
        if new_session:
            os.setsid()
        test.write(b"%*d" % (NUMBER_BYTES, os.getpid()))
    _become_command(arguments, cwd, environment, afresh)


def _reap(*_):
    """Wait for the attendants that have ended. Were they ignored, `time` would not count their commands."""
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _serve():
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(_leave_early)
    for name in (*LIBRARIES, *OURS):
        importlib.import_module(name)
    sys.modules["typer"].main.get_command(
        sys.modules["testbed.cli.app"].build_app()
    )  # imports each subcommand
    templates = sys.modules["testbed.report.page"].templates()
    for name in templates.list_templates():
        templates.get_template(name)
    gc.freeze()
    signal.signal(signal.SIGCHLD, _reap)
    with socket.socket(fileno=os.dup(0)) as tests:
        while descriptors := socket.recv_fds(tests, 1, 3)[1]:
            if not os.fork():
                tests.close()
                return _attend(*descriptors)
            for descriptor in descriptors:
                os.close(descriptor)


if __name__ == "__main__":
    _serve()
