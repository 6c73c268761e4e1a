"""The paired difference between methods."""

import numpy as np
import pytest

from testbed.records.comparison import compare


def rows_of(**methods):
    return [
        {"trial": trial, "method": method, "mse_measured": mse}
        for method, values in methods.items()
        for trial, mse in enumerate(values)
    ]


@pytest.mark.parametrize("trials", [3, 30])
def test_the_interval_holds_the_true_difference_whatever_the_channels_luck(trials):
    rng, held = np.random.default_rng(0), 0
    for _ in range(1000):
        luck = 10 ** rng.normal(-1, 1, trials)
        (found,) = compare(rows_of(a=luck * 10 ** rng.normal(-0.1, 0.05, trials), b=luck))
        held += found.low_db <= -1 <= found.high_db
    assert 930 <= held <= 970


@pytest.mark.parametrize(
    ("a", "b", "better", "words"),
    [
        ([1, 2, 4], [2, 4.1, 7.9], "a", "a beats b by 3.03 dB (95 % interval 2.82 to 3.23, 3 trials)."),
        ([2, 4.1, 7.9, 1], [1, 2, 4, None], "b", "3 trials; 1 more had a flag, and are left out"),
        (
            [1, 2, 4],
            [1.1, 1.9, 4.1],
            None,
            "The trials cannot tell a and b apart: a leads by 0.10 dB (95 % interval -",
        ),
        ([1], [2], None, "It takes two trials to tell a and b apart, and 1 measured both."),
        ([1, 2], [None, None], None, "and 0 measured both; 2 more had a flag"),
    ],
)
def test_a_winner_is_named_only_if_the_trials_can_tell(a, b, better, words):
    (found,) = compare(rows_of(a=a, b=b))
    assert found.better == better
    assert words in str(found)
