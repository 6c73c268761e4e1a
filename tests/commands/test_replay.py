import json
import shutil

import pytest
from sigmf import sigmffile

import testbed
from tests.support import cli, cli_json


def test_a_replay_reproduces_the_record_and_predicts_other_methods(captured_run):
    recorded = testbed.load_run(captured_run).results
    assert any(row["retries"] for row in recorded)
    found = cli_json("replay", captured_run, "--method=direct", cwd=captured_run.parent)
    assert found["reproduced"]
    for old, new in zip(recorded, found["replayed"], strict=True):
        for key, value in old.items():
            assert new[key] == (pytest.approx(value, rel=1e-9) if isinstance(value, float) else value), key
    for old, new in zip(recorded[::3], found["predictions"], strict=True):
        assert new["mse_predicted"] == pytest.approx(old["mse_predicted"], rel=1e-3)
        assert "mse_measured" not in new


def test_a_replay_notices_a_changed_record_and_changed_samples(captured_run, tmp_path):
    folder = shutil.copytree(captured_run, tmp_path / "run")
    (folder / "trials/0001.json").unlink()
    record = json.loads((folder / "trials/0000.json").read_text())
    record["results"][0]["measured"]["mse"] *= 0.99
    (folder / "trials/0000.json").write_text(json.dumps(record))
    done = cli("replay", folder, cwd=tmp_path)
    assert (done.returncode, "0000.json is damaged" in done.stderr) == (2, True)
    del record["crc32"]
    (folder / "trials/0000.json").write_text(json.dumps(record))
    done = cli("replay", folder, cwd=tmp_path)
    assert done.returncode == 1
    assert "pdd in trial 0: mse_measured" in done.stderr

    with (folder / "captures/0000-relay.sigmf-data").open("r+b") as stream:
        stream.write(b"edited")
    done = cli("replay", folder, cwd=tmp_path)
    assert done.returncode == 2
    assert "0000-relay" in done.stderr


def test_without_captures_it_says_how_to_get_them(captured_run, tmp_path):
    folder = shutil.copytree(captured_run, tmp_path / "run", ignore=shutil.ignore_patterns("captures"))
    done = cli("replay", folder, cwd=tmp_path)
    assert done.returncode == 2
    assert "--save-captures" in done.stderr
    assert "not measured" in cli("replay", folder, "--method=unaware", cwd=tmp_path).stdout


def test_the_captures_are_valid_sigmf(captured_run):
    recording = sigmffile.fromfile(captured_run / "captures/0000-destination.sigmf-meta")
    recording.validate()
    assert recording.read_samples(0, 100).shape == (100, 2)
    assert {"sound", "receive_block"} <= {note["core:label"] for note in recording.get_annotations()}
