"""The paired difference between methods."""

import numpy as np
import pytest

from testbed.records import table
from testbed.records.comparison import compare
from testbed.records.run import summarise
from testbed.records.trial import Figures, Flag, Result, Trial
from tests.lab import SMALL, flags
from tests.support import cli, cli_json

PREDICTED = Figures(1.0, (1.0,), 1.0, (), ())


def rows_of(**methods):
    """Each value is an MSE over two streams, or a flag."""

    def result(method, value):
        if isinstance(value, Flag):
            return Result(method, value, streams=2)
        return Result(
            method,
            streams=2,
            measured=Figures(value, (value,), 1.0, (), ()),
            predicted=PREDICTED,
            low=0.9,
            high=1.1,
        )

    trials = zip(*methods.values(), strict=True)
    return [
        row
        for number, values in enumerate(trials)
        for row in table.rows(Trial(number, results=tuple(map(result, methods, values))), users=1)
    ]


@pytest.mark.parametrize("trials", [3, 30])
def test_the_interval_holds_the_true_difference_whatever_the_channels_luck(trials):
    rng, held = np.random.default_rng(0), 0
    for _ in range(1000):
        luck = 10 ** rng.normal(-1, 1, trials)
        methods = {"a": luck * 10 ** rng.normal(-0.1, 0.05, trials), "b": luck}
        (found,) = compare(
            {"trial": trial, "method": method, "mse_with_outages": mse, "outage": False}
            for method, values in methods.items()
            for trial, mse in enumerate(values)
        )
        held += found.low_db <= -1 <= found.high_db
    assert 930 <= held <= 970


@pytest.mark.parametrize(
    ("a", "b", "better", "words"),
    [
        ([1, 2, 4], [2, 4.1, 7.9], "a", "a beats b by 3.03 dB (95 % interval 2.82 to 3.23, 3 trials)."),
        ([2, 4.1, 7.9, 1], [1, 2, 4, Flag.GAP], "b", "3 trials; 1 more left out, in which the lab failed"),
        (
            [1, 2, 4],
            [1.1, 1.9, 4.1],
            None,
            "The trials cannot tell a and b apart: a leads by 0.10 dB (95 % interval -",
        ),
        ([1], [2], None, "It takes two trials to tell a and b apart, and 1 compared both."),
        ([1, 2], [Flag.BURST, Flag.NO_FRAME], None, "and 0 compared both; 2 more left out"),
    ],
)
def test_a_winner_is_named_only_if_the_trials_can_tell(a, b, better, words):
    (found,) = compare(rows_of(a=a, b=b))
    assert found.better == better
    assert words in str(found)


@pytest.mark.parametrize(
    "flag", ["runaway", "unsettled", "buried", "method_error", "method_timeout", "invalid_design"]
)
def test_a_method_that_fails_in_its_hard_trials_does_not_win(flag):
    rows = rows_of(a=[0.019, 0.019, *[Flag(flag)] * 6], b=[0.02] * 8)
    (found,) = compare(rows)
    assert (found.better, found.trials, found.outages, found.left_out) == ("b", 8, (6, 0), 0)
    assert found.difference_db == pytest.approx((6 * 20 + 2 * 10 * np.log10(0.95)) / 8)
    assert "6 outages of a counted as silence" in str(found)
    assert [row["mse_measured"] for row in rows if row["flag"]] == [None] * 6
    own = summarise(rows)["a"]
    assert (own["outages"], own["mse_measured"], own["mse_with_outages"]) == pytest.approx(
        (6, 0.019, 12.038 / 8)
    )


def test_a_sweep_and_its_plot_count_outages(tmp_path):
    lab = flags(*SMALL, "sim.gain_rr_db=15", "waveform.frame_symbols=1024", "waveform.payload=qpsk")
    grid = ("--vary=measurement.max_settle_steps=1,300", "--trials=1", "--workers=0", "--out=grid")
    failed, worked = cli_json("sweep", *grid, *lab, cwd=tmp_path)["summary"]
    keys = ("outages", "mse_measured", "mse_with_outages", "bler", "goodput_bps")
    assert [failed[key] for key in keys] == [1, None, 1, 1, 0]
    assert (worked["outages"], worked["mse_with_outages"]) == (0, worked["mse_measured"])
    assert "MSE with outages" in (tmp_path / "grid/report.html").read_text()
    assert "1 outage counted as silence" in cli("plot", "grid", cwd=tmp_path).stdout
    assert ",1,mse_with_outages,1.0," in (tmp_path / "plot.csv").read_text()
