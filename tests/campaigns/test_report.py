import json
import re
import shutil

import pytest

from testbed import InputError, load_run
from testbed.report import write_report
from testbed.runs import run
from testbed.settings import settings_from
from tests.campaigns.browser import chromium
from tests.support import cli

NOTES = '</p><script>document.body.remove()</script><img src="missing.png"> {{ 7 * 7 }} $\\frac$ 試験'
SECTIONS = (
    "Measured against predicted",
    "Error budget",
    "Constellations",
    "EVM against power",
    "Cancellation budget",
    "Across the band",
    "Channels",
    "Convergence",
    "Settings",
)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    changes = {
        "trials": 2,
        "notes": NOTES,
        "sim.antennas": 2,
        "design.streams": 1,
        "waveform": {"frame_symbols": 1024, "payload": "qpsk"},
        "design.methods": "pdd,half-duplex",
    }
    return run.start(settings_from({}, changes), tmp_path_factory.mktemp("run"), lambda trial: None)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def words(folder, **options):
    page = write_report(folder, **options).read_text()
    return " ".join(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2]).split())


def test_chromium_shows_the_page_with_no_error_and_no_request(folder, tmp_path):
    report = tmp_path / json.loads(cli("report", "run", "--json", cwd=tmp_path, afresh=True).stdout)["report"]
    control = tmp_path / "control.html"
    control.write_text('<img src="missing.png"><script>missing()</script>')
    with chromium(tmp_path / "profile") as browser:
        page, broken = browser.visit(report), browser.visit(control)

    assert broken["requests"] == [(tmp_path / "missing.png").as_uri()]
    assert len(broken["errors"]) >= 2
    assert (page["requests"], page["errors"], page["scripts"]) == ([], [], 0)
    assert len(page["image_widths"]) == 7
    assert min(page["image_widths"]) > 0
    assert page["overflow"] <= 0
    for text in (*SECTIONS, NOTES, "SIMULATED RADIOS"):
        assert text in page["text"]


@pytest.mark.usefixtures("blank_pictures")  # Chromium is shown those of this run
def test_the_figures_are_those_of_the_run(folder):
    text, rows = words(folder), load_run(folder).results
    for method in ("pdd", "half-duplex"):
        measured, predicted = (
            sum(row[key] for row in rows if row["method"] == method) / 2
            for key in ("mse_measured", "mse_predicted")
        )
        assert f"{method} {measured:#.4g} {predicted:#.4g}" in text
        assert f"{method} {predicted:#.4g}" in text.partition("Error budget")[2]
    assert "sim.antennas 2" in text.partition("All settings")[0]
    assert "sim.noise_dbm" not in text.partition("All settings")[0]


@pytest.mark.parametrize(("emulated", "mark"), [(True, ["EMULATED"]), (False, [])])
def test_only_real_radios_go_unmarked(folder, emulated, mark):
    edit(folder / "run.json", simulated=False, emulated=emulated)
    shutil.rmtree(folder / "trials")
    text = words(folder)
    assert re.findall(r"(\w+) RADIOS", text) == mark
    assert "No trial was finished" in text


def test_a_killed_run_with_a_flagged_trial(folder):
    edit(folder / "run.json", status="running")
    flagged = [
        {"method": name, "flag": "no_frame", "reason": "<b>silence</b>"} for name in ("pdd", "half-duplex")
    ]
    (folder / "trials/0000.json").write_text(json.dumps({"number": 0, "results": flagged}))
    text = words(folder)
    for expected in ("Stopped early", "flagged no_frame", "&lt;b&gt;silence", "Trial 1 in detail"):
        assert expected in text


def test_a_step_of_tracking_that_has_no_arrays(folder):
    edit(folder / "run.json", kind="track")
    for path in folder.glob("trials/0001-*.npz"):
        path.unlink()
    text = words(folder, trial=1)
    assert "Tracking run" in text
    assert "Step 1 in detail" in text
    assert "Constellations" not in text


def test_bad_input(folder, tmp_path):
    with pytest.raises(InputError, match="no finished trial 2"):
        write_report(folder, trial=2)
    with pytest.raises(InputError, match=r"no run\.json"):
        write_report(tmp_path / "absent")
    before = (folder / "run.json").read_bytes()
    assert cli("report", folder, "--out", folder / "run.json", cwd=tmp_path).returncode == 2
    assert (folder / "run.json").read_bytes() == before
