import os
import pty
import signal
import subprocess

import testbed
from tests.faults.processes import flags
from tests.support import start


def test_track_draws_the_nodes_on_a_terminal_until_it_is_interrupted(tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    ours, theirs = pty.openpty()
    with os.fdopen(theirs, "wb") as terminal:
        process = start(
            "track", "--out=run", *flags({}), cwd=tmp_path, stdout=subprocess.PIPE, stderr=terminal
        )
    with process:
        screen = b""
        try:
            while b"step 2" not in screen:
                screen += os.read(ours, 65536)
        finally:
            process.send_signal(signal.SIGINT)
        summary = process.stdout.read().decode()
    os.close(ours)
    assert all(
        word in screen.decode(errors="ignore") for word in ("source", "relay", "destination", "dBFS", "▁")
    )
    assert process.returncode == 130
    assert "with 1 design on" in summary
    assert testbed.load_run(tmp_path / "run").status == "complete"
