"""Starts the `testbed` command by forking a process that has already imported what it needs.

Those imports are half of a short run. Each command still gets a process of its own, in which it parses its
arguments and exits as `python -m testbed` does.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

LIBRARIES = (
    "jinja2", "matplotlib.backends.backend_svg", "matplotlib.figure", "pydantic.main", "rich.table", "scipy.fft",
    "scipy.io", "scipy.optimize", "scipy.signal", "typer", "yaml", "zmq",
)  # fmt: skip
OURS = (
    "testbed.cli.app", "testbed.cli.results", "testbed.doctor", "testbed.report.run_page", "testbed.runs.replay",
    "testbed.runs.run", "testbed.sweep.run",
)  # fmt: skip
PACKAGES = ("fdaf", "sim_backend", "testbed")
YOUNG_OBJECTS = 50_000  # between two collections of garbage; Python's own 700 cost a tenth of the time


@cache
def _server():
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    server = subprocess.Popen([sys.executable, "-P", __file__], cwd=Path(__file__).parent, text=True, **pipes)
    atexit.register(server.communicate)
    return server


def run(arguments, cwd, timeout, afresh=False):
    """As `subprocess.run`, with the output captured as text. The time limit ends the command by SIGALRM.

    afresh: the command imports our packages by itself.
    """
    server = _server()
    with tempfile.TemporaryDirectory() as folder:
        outputs = [str(Path(folder, name)) for name in ("stdout", "stderr")]
        order = [arguments, os.fspath(Path(cwd).absolute()), dict(os.environ), outputs, timeout, afresh]
        print(json.dumps(order), file=server.stdin, flush=True)
        try:
            status = int(server.stdout.readline())
        except BaseException:
            _server.cache_clear()  # its late answer would be taken for the next command's
            raise
        if status == -signal.SIGALRM:
            raise subprocess.TimeoutExpired(arguments, timeout)
        return subprocess.CompletedProcess(arguments, status, *(Path(name).read_text() for name in outputs))


def _become_command(arguments, cwd, environment, outputs, timeout, afresh):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, name in enumerate([os.devnull, *outputs]):
        with Path(name).open("w" if descriptor else "r") as file:
            os.dup2(file.fileno(), descriptor)
    signal.alarm(timeout)
    sys.argv[1:] = arguments
    sys.path.insert(0, cwd)
    if afresh or any(Path(package).is_dir() for package in PACKAGES):
        for name in [name for name in sys.modules if name.partition(".")[0] in PACKAGES]:
            del sys.modules[name]
    runpy.run_module("testbed", run_name="__main__", alter_sys=True)


def _serve():
    gc.set_threshold(YOUNG_OBJECTS)
    for name in (*LIBRARIES, *OURS):
        importlib.import_module(name)
    sys.modules["testbed.cli.app"].build_app()  # imports each subcommand
    gc.freeze()
    for line in sys.stdin:
        if not (child := os.fork()):
            return _become_command(*json.loads(line))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


if __name__ == "__main__":
    _serve()
