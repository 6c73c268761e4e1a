"""A run says which software made each trial, and never mixes two simulated airs."""

import re
import shutil
import subprocess
import time
from contextlib import ExitStack

import pytest

import testbed
from testbed.backend.simulated import serve_air
from testbed.runs import run
from testbed.sweep import run as sweeps
from testbed.sweep.cluster import Where
from testbed.sweep.plan import Request, make_plan
from testbed.version import SOFTWARE, version_of
from tests.campaigns.sweeps import watching
from tests.lab import settings
from tests.net.rig import TINY
from tests.support import ROOT, cli


def test_the_version_tells_commits_and_edits_apart(tmp_path):
    def git(*arguments):
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.org")
        return subprocess.check_output(["git", *identity, "-C", tmp_path, *arguments], text=True)

    (code := tmp_path / "fdaf/model.py").parent.mkdir()
    seen = []
    for text in ("1", "2"):  # as in an archive without a history
        code.write_text(text)
        seen.append(version_of(tmp_path))
    git("init", "-q")
    for text in ("3", "4"):
        git("add", ".")
        git("commit", "-qm", text)
        (tmp_path / "config.yaml").write_text(text)
        seen.append(version_of(tmp_path))
        assert seen[-1].endswith(f"+g{git('rev-parse', 'HEAD')[:7]}")
        code.write_text(text)
        seen.append(version_of(tmp_path))
    assert len(set(seen)) == 6
    assert all(re.fullmatch(r"\d+\.\d+\.\d+\+[gs][0-9a-f]{7}(\.s[0-9a-f]{7})?", one) for one in seen)


def test_a_resumed_run_marks_each_trial(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/format-1-153c95a/track", tmp_path / "track")
    assert cli("--version", cwd=tmp_path).stdout == f"{SOFTWARE}\n"
    done = cli("track", "--resume=track", "--steps=3", cwd=tmp_path)
    assert (
        f"resumed with fdaf-testbed {SOFTWARE}, for 1 step." in (tmp_path / "track/report.html").read_text()
    )
    assert f"fdaf-testbed was 0.1.0 and is now {SOFTWARE}" in done.stderr
    assert [row["software"] for row in testbed.load_run(tmp_path / "track").results] == [
        "0.1.0",
        "0.1.0",
        SOFTWARE,
    ]


class ServedAir(ExitStack):
    def __init__(self):
        super().__init__()
        self.changes = (*(f"{key}={value}" for key, value in TINY.items()), "trials=2")
        self.address = self.enter_context(serve_air(settings(*self.changes), "tcp://127.0.0.1:*"))
        self.settings = settings(*self.changes, f"sim.air_address={self.address}")

    def restart(self, *changes):
        self.close()
        for _ in range(500):  # ZeroMQ gives the port back in its own time
            try:
                return self.enter_context(serve_air(settings(*self.changes, *changes), self.address))
            except testbed.InputError:
                time.sleep(0.01)
        pytest.fail("the port stayed busy")


def test_a_run_stops_when_its_air_restarts_and_resumes_only_on_the_same(tmp_path):
    with ServedAir() as air:
        with pytest.raises(testbed.TestbedError, match="has restarted"):
            run.start(air.settings, tmp_path, lambda _: air.restart("sim.noise_dbm=-60"))
        assert len(testbed.load_run(tmp_path).results) == 1
        with pytest.raises(testbed.InputError, match=r"radios have changed: source\.air was"):
            run.resume(tmp_path, pytest.fail)
        air.restart()
        run.resume(tmp_path, lambda _: None)
    assert len(testbed.load_run(tmp_path).results) == 2


def test_a_sweep_stops_when_its_air_is_another_at_the_next_point(tmp_path):
    with ServedAir() as air:
        changes = air.settings.model_dump(mode="json", exclude={"seed"}) | {"trials": 1}
        plan = make_plan(Request(changes=changes, vary=["seed=1,2"]))
        with pytest.raises(testbed.TestbedError, match="radios have changed"):
            sweeps.start(plan, tmp_path, Where(), watching(lambda *_: air.restart("sim.noise_dbm=-60")))
    assert len(testbed.load_sweep(tmp_path).results) == 1
