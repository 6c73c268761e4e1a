import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.image import imread

from testbed import InputError, load_run
from testbed.report.paper import figure
from testbed.report.paper.figure import FigureStyle
from testbed.report.paper.files import write_plot
from testbed.report.paper.folders import Folder, differing_settings, load_folders
from testbed.report.paper.points import MOST_SERIES, PlotRequest, select
from tests.campaigns.sweeps import read_csv
from tests.support import ROOT, cli_json


def selection(folders, *names, **request):
    return select(load_folders([folders / name for name in names]), PlotRequest(**request))


def test_a_sweeps_plot_has_its_summarys_points_and_fits_a_column(folders, tmp_path):
    done = cli_json("plot", folders / "sweep", "--out=noise.pdf", r"--x-label=$\sigma^2$ (dBm)", cwd=tmp_path)
    assert done["files"] == [f"noise.{ending}" for ending in ("pdf", "svg", "png", "csv")]
    points = {(float(row["x"]), row["y_column"]): row for row in read_csv(tmp_path / "noise.csv")}
    for row in read_csv(folders / "sweep/summary.csv"):
        for name in ("mse_measured", "mse_predicted"):
            point = points.pop((float(row["sim.noise_dbm"]), name))
            drawn = float(point["y"]), float(point["high"]) - float(point["y"])
            assert drawn == pytest.approx((float(row[name]), float(row[f"{name}_margin"])))
            assert (point["origin"], point["results"], point["kind"]) == ("simulated radios", "2", "mean")
    assert not points
    pdf, svg = (tmp_path / "noise.pdf").read_bytes(), (tmp_path / "noise.svg").read_text()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)  # 3.5 inches
    assert (pdf.count(b"/FontFile2"), b"/Type3" in pdf) == (pdf.count(b"/Type /FontDescriptor"), False)
    assert b"/FontFile2" in pdf
    assert ("<text" in svg, "Simulated radios" in svg) == (False, True)
    assert imread(tmp_path / "noise.png").shape[1] == 3.5 * 600


def test_several_folders_are_compared_with_the_settings_that_differ(folders, tmp_path):
    done = cli_json("plot", folders / "run", folders / "noisy", "--label=A", "--label=$B", cwd=tmp_path)
    assert [curve["label"] for curve in done["curves"]] == ["A, direct", "$B, direct"]
    assert done["differing_settings"].keys() == {
        "design.methods",
        "measurement.max_settle_steps",
        "sim.noise_dbm",
        "sim.kappa_r_db",
    }
    assert {"setting": "sim.noise_dbm", "in A": "-60", "in $B": "-45"} in read_csv(
        tmp_path / "plot-settings.csv"
    )
    assert done["flagged"] == 3


def test_a_setting_that_a_release_lacked_is_no_difference(folders):
    loaded = load_folders([ROOT / "tests/fixtures/format-1/run", folders / "sweep"])
    differing = differing_settings(loaded)
    assert ("measurement.mode" in differing, differing["sim.noise_dbm"][1]) == (False, "(varied)")


def test_runs_at_different_values_of_a_setting_make_one_curve(folders):
    (series,) = selection(folders, "noisy", "run", x="sim.noise_dbm", y=["mse_measured"], db=True).series
    mean = np.mean([row["mse_measured"] for row in load_run(folders / "noisy").results])
    assert [point.x for point in series.points["mse_measured"]] == [-60, -45]
    assert series.points["mse_measured"][1].y == pytest.approx(10 * np.log10(mean))


def test_further_axes_split_the_curves_and_where_chooses_among_them(folders):
    assert len(selection(folders, "model").series) == 4
    chosen = selection(
        folders, "model", x="sim.beta_r_db", where=["waveform.subbands=auto", "sim.kappa_r_db=-50 dB,-30"]
    )
    assert [(one.label, len(one.points["mse_predicted"])) for one in chosen.series] == [
        ("direct", 2),
        ("unaware", 2),
    ]
    assert figure.note_of(chosen) == "Predicted by the model alone"


def test_one_measured_column_against_another_is_a_point_for_each_result(folders):
    chosen, rows = (
        selection(folders, "run", x="mse_predicted", y=["mse_measured"]),
        load_run(folders / "run").results,
    )
    drawn = [(point.x, point.y) for point in chosen.series[0].points["mse_measured"]]
    assert drawn == sorted((row["mse_predicted"], row["mse_measured"]) for row in rows if not row["flag"])
    assert (chosen.joined, figure.note_of(chosen)) == (False, "Simulated radios; 3 flagged results left out")


def test_bit_errors_are_pooled_and_a_bound_stays_marked(folders):
    points = selection(folders, "sweep", y=["ber_measured"]).series[0].points["ber_measured"]
    summary = read_csv(folders / "sweep/summary.csv")
    assert [point.y for point in points] == pytest.approx([float(row["ber_measured"]) for row in summary])
    assert [point.caveat for point in points] == ["upper_bound", ""]


def test_the_interval_of_a_mean_covers_the_truth():
    rng = np.random.default_rng(0)
    rows = [
        {"method": "m", "point": point, "gap_db": rng.normal()} for point in range(2000) for _ in range(4)
    ]
    chosen = select([Folder(ROOT, "a", "real radios", rows, {}, [])], PlotRequest("point", ["gap_db"]))
    assert np.mean([one.low < 0 < one.high for one in chosen.series[0].points["gap_db"]]) == pytest.approx(
        0.95, abs=0.015
    )
    assert figure.note_of(chosen) == ""


def made(label, *rows, **facts):
    return Folder(ROOT, label, "real radios", [{"method": "m"} | row for row in rows], {}, [], **facts)


def test_no_interval_is_drawn_for_values_that_are_assumed_or_depend_on_each_other():
    values = [{"beta_r_db": -40.0}, {"beta_r_db": -41.0}]
    folders = [
        made("free", *values),
        made("tracked", *values, tracking=True),
        made("calibrated", values[0], values[0]),
        made("single", *(row | {"beta_r_kind": "assumed_split"} for row in values)),
    ]
    chosen = select(folders, PlotRequest("folder", ["beta_r_db"]))
    assert [point.low is None for point in chosen.series[0].points["beta_r_db"]] == [False, True, True, True]
    assert "assumed split" in figure.note_of(chosen)


def test_an_interval_ends_at_zero_for_what_cannot_be_negative():
    folder = made("a", {"mse_measured": 0.1, "gap_db": 0.1}, {"mse_measured": 0.9, "gap_db": 0.9})
    points = select([folder], PlotRequest("folder", ["mse_measured", "gap_db"])).series[0].points
    (mse,), (gap,) = points.values()
    assert (mse.low, mse.high, gap.low) == pytest.approx((0, 5.58, -4.58), abs=0.01)


@given(st.floats(-100, 100), st.floats(1e-3, 1e3))
@example(0.05, 14.5)
def test_an_axis_has_at_least_three_ticks(low, span):
    axes = Figure().add_subplot(ylim=(low, low + span))
    figure._Scale("y", [0.5], log=False).apply(axes, "y")
    assert sum(low <= tick <= low + span for tick in axes.get_yticks()) >= 3


def test_dbm_and_dbfs_never_share_an_axis():
    folders = [made(unit, {"noise_r": -50.0, "noise_r_unit": unit}) for unit in ("dBm", "dBFS")]
    with pytest.raises(InputError, match="cannot share an axis"):
        select(folders, PlotRequest("folder", ["noise_r"]))
    assert (
        select(folders, PlotRequest("folder", ["noise_r"], where=["noise_r_unit=dBFS"])).units["noise_r"]
        == "dBFS"
    )


def test_a_folder_that_is_left_out_or_unfinished_is_named(caplog):
    select(
        [made("a", {"gap_db": 1.0}, status="aborted"), made("b", {"gap_db": None})],
        PlotRequest("folder", ["gap_db"]),
    )
    assert ("a is not complete" in caplog.text, "b is left out" in caplog.text) == (True, True)


def test_real_and_simulated_data_never_share_a_curve(folders):
    noisy, run = load_folders([folders / "noisy", folders / "run"])
    chosen = select(
        [replace(noisy, origin="real radios"), run],
        PlotRequest("sim.noise_dbm", ["mse_measured", "mse_predicted"]),
    )
    labels = [label for label, _ in figure._legend(chosen, joined=True)]
    assert labels == ["noisy, direct (real)", "run, direct (simulated)"]


@pytest.mark.parametrize(
    "y", [["mse_predicted"], ["mse_measured", "mse_predicted"], ["mse_measured", "mse_tracked"]]
)
def test_the_curves_differ_without_their_colours(y, folders):
    one = selection(folders, "sweep", y=y)
    many = replace(one, series=one.series * MOST_SERIES)
    looks = [
        (line.get_marker(), line._unscaled_dash_pattern, line.get_markerfacecolor() == "none")
        for _, line in figure._legend(many, joined=True)
    ]
    assert len(set(map(repr, looks))) == len(looks) >= MOST_SERIES


@pytest.mark.parametrize(("x", "y"), [("method", "in_interval"), ("trial", "flag"), ("folder", "kappa_s_db")])
def test_text_and_truth_values_can_be_drawn_too(x, y, folders, monkeypatch):
    monkeypatch.setattr(figure, "DPI", 50)
    images = figure.draw(selection(folders, "run", "noisy", x=x, y=[y]), FigureStyle(wide=True))
    assert b"/MediaBox [ 0 0 515.52 " in images["pdf"]


@pytest.mark.parametrize(
    ("request_", "look", "words"),
    [
        ({"x": "noise_dbm"}, {}, "did you mean sim.noise_dbm"),
        ({"y": ["mse"]}, {}, "did you mean mse_predicted"),
        ({"where": ["method=pdd"]}, {}, "there are direct, unaware"),
        ({"where": ["method"]}, {}, "COLUMN=VALUE"),
        ({"y": ["relay_delay_s"]}, {}, "no unflagged result has both"),
        ({"y": ["gap_db"], "db": True}, {}, "in dB already"),
        ({}, {"log_x": True}, "needs numbers above 0"),
        ({}, {"y_label": r"$\nosuch$"}, "cannot be set"),
    ],
)
def test_a_wrong_plot_is_named_and_writes_nothing(request_, look, words, folders, tmp_path):
    loaded = load_folders([folders / "run"])
    with pytest.raises(InputError, match=re.escape(words)):
        write_plot(tmp_path / "plot", loaded, select(loaded, PlotRequest(**request_)), FigureStyle(**look))
    assert list(tmp_path.iterdir()) == []


def test_only_its_own_csv_is_overwritten(folders, tmp_path, monkeypatch):
    monkeypatch.setattr(figure, "DPI", 50)
    loaded = load_folders([folders / "run"])
    (tmp_path / "results.csv").write_text("trial,method\n")
    with pytest.raises(InputError, match="not overwritten"):
        write_plot(tmp_path / "results", loaded, select(loaded, PlotRequest()), FigureStyle())
    first, second = (
        [
            path.read_bytes()
            for path in write_plot(tmp_path / "a", loaded, select(loaded, PlotRequest()), FigureStyle())
        ]
        for _ in range(2)
    )
    assert (first == second, (tmp_path / "results.csv").read_text()) == (True, "trial,method\n")
