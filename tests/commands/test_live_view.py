import os
import pty
import signal
import subprocess

import testbed
from tests.lab import SMALL, flags
from tests.support import COMMAND


def test_track_draws_the_nodes_on_a_terminal_until_it_is_interrupted(tmp_path):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "track", "--out=run", *flags(*SMALL)]
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=theirs
    ) as process:
        os.close(theirs)
        screen = b""
        try:
            while b"step 2" not in screen:
                screen += os.read(ours, 65536)
        finally:
            process.send_signal(signal.SIGINT)
        summary = process.communicate()[0].decode()
    os.close(ours)
    assert all(
        word in screen.decode(errors="ignore") for word in ("source", "relay", "destination", "dBFS", "▁")
    )
    assert process.returncode == 130
    assert "with 1 design on" in summary
    assert testbed.load_run(tmp_path / "run").status == "complete"
