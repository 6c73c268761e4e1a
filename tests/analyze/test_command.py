"""`testbed analyze` on files, and on public recordings."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from fdaf.dsp.recorded.analysis import analyze
from testbed.cli.analyze import command
from testbed.errors import InputError
from testbed.files.recording import open_recording
from testbed.files.sigmf_file import write_sigmf
from testbed.report.analysis_text import describe, summarise
from tests.analyze.links import delayed, gaussian, heard, residual_db, waveform
from tests.support import cli, cli_json, reference


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("analyze"), np.random.default_rng(0)
    sent = waveform(rng, 4000)
    received = heard(rng, delayed(sent, 4000, -12.25), 30, 0.01).astype(np.complex64)
    scipy.io.savemat(folder / "both.mat", {"tx": sent.T, "noise": gaussian(rng, 1000, 1)})
    for name, rate in (("rx", 2e6), ("slow", 1e6)):
        write_sigmf(
            folder / name, [received], sample_rate_hz=rate, frequency_hz=1e9, description="", labels=[""]
        )
    received.tofile(folder / "rx.png")
    return folder


def test_the_rate_comes_from_sigmf_and_a_plot_is_saved(folder):
    result = cli_json("analyze", "both.mat:tx", "rx.sigmf-meta", "--plot", "spectrum.svg", cwd=folder)
    assert result["delay_samples"] == pytest.approx(-12.25, abs=0.02)
    assert result["cfo_hz"] == pytest.approx(20e3, abs=5)
    assert result["residual_db"]["linear"] == pytest.approx(-30, abs=1)
    assert not result["warnings"]
    assert f"13 taps ({result['residual_db']['linear']:.1f} dB)" in (folder / "spectrum.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["both.mat:noise", "rx"], 1, "no frame: TX is not found"),
        (["slow", "rx"], 2, "Resample"),
    ],
)
def test_a_failure_is_named_and_gives_no_number(folder, arguments, status, cause):
    done = cli("analyze", *arguments, "--json", cwd=folder)
    assert done.returncode == status
    assert cause in done.stderr
    assert json.loads(done.stdout).keys() == {"error", "exit_status"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sample_rate": "2,5 MHz"}, "--sample-rate"),
        ({"plot": Path("rx.png")}, "never overwritten"),
        ({"order": 4}, "even"),
        ({"max_cfo": "1 kHz"}, "Add --sample-rate"),
    ],
)
def test_a_bad_option_is_named(folder, monkeypatch, options, cause):
    monkeypatch.chdir(folder)
    with pytest.raises(InputError, match=cause):
        command("both.mat:tx", "rx.png:cf32", **options)


def test_taps_and_an_order_that_are_given_are_kept(folder):
    chosen, given = (
        cli_json("analyze", "both.mat:tx", "rx", *flags, cwd=folder)
        for flags in ((), ("--taps=9", "--order=7"))
    )
    assert [(one["taps"], one["order"]) for one in (chosen, given)] == [(13, 3), (9, 7)]


def test_what_cannot_be_known_is_none_with_its_reason():
    rng = np.random.default_rng(0)
    sent = waveform(rng, 90, 1.0)
    summary = summarise(analyze(sent, np.vstack([heard(rng, sent), 0 * sent]), order=7), None)
    assert summary["cfo_hz"] is summary["residual_db"]["nonlinear"] is None
    assert summary["residual_db_by_channel"][1]["flat"] is None
    assert "too few to fit: nonlinear" in summary["warnings"][0]
    assert "give --sample-rate" in describe(summary)


def test_a_link_that_changes_draws_a_warning():
    rng = np.random.default_rng(0)
    sent = waveform(rng, 10_000)
    summary = summarise(analyze(sent, heard(rng, sent * np.repeat([1, 1.2], [9000, 1000]))), 1e6)
    assert "changed during the recording" in summary["warnings"][0]


def test_a_real_amplifier():
    files = [
        open_recording(str(reference("data", "amplifier", f"train_{x}.csv"))) for x in ("input", "output")
    ]
    found = analyze(*files, taps=13, order=7)
    assert found.delay == pytest.approx(0, abs=0.1)
    assert residual_db(found, "flat") == pytest.approx(-19.9, abs=1)
    assert residual_db(found, "linear") == pytest.approx(-26.3, abs=1)
    assert residual_db(found, "nonlinear") < -30.4 + 1
    assert residual_db(analyze(*files), "nonlinear") <= residual_db(found, "nonlinear")


def test_real_wifi_packets(tmp_path):
    files = (reference("data", "wifi_packets", name) for name in ("ltf_2x64.npy", "dot11n_6.5mbps.dat"))
    result = cli_json("analyze", *files, "--sample-rate", "20 MHz", cwd=tmp_path)
    assert result["delay_samples"] == pytest.approx(231, abs=1)
    assert result["cfo_hz"] == pytest.approx(-35e3, abs=3e3)


@pytest.mark.long
def test_real_narrowband_bursts_through_a_known_link():
    recording = open_recording(str(reference("data", "nbiot", "V16-beacon-NB-IoT-uplink.sigmf-meta")))
    sent = recording[:, 100_000:250_000]
    sent = sent / np.abs(sent).max()
    found = analyze(sent, heard(np.random.default_rng(0), delayed(sent, 150_000, 321.5, 1e-5), 50, 0.002))
    assert found.delay == pytest.approx(321.5, abs=0.1)
    assert found.offset == pytest.approx(0.002, abs=1e-7)
    assert found.residuals.power["linear"][0] * found.received_rms**2 == pytest.approx(1e-5, rel=0.2)
