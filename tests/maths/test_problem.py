"""What a problem accepts, and what it says when it does not."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_array_equal

from fdaf import Problem, ProblemError
from tests.maths.problems import paper, seeds, varied


@given(seeds)
def test_survives_a_trip_through_arrays(seed):
    problem = varied(seed)
    again = Problem.from_arrays(problem.to_arrays() | {"note": "ignored"})
    for key in Problem.KEYS:
        assert_array_equal(getattr(again, key), getattr(problem, key), err_msg=key)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H_rr": np.ones((3, 4))}, r"H_rr: has shape \(3, 4\), but must be \(4, 4\)"),
        ({"H_sr": np.ones(4)}, "H_sr: has shape"),
        ({"H_sd": np.full((4, 4), np.nan)}, "H_sd: contains NaN"),
        ({"H_rd": [[1, 2], [3]]}, "H_rd: must be a rectangular array"),
        ({"Crx_sr": np.triu(np.ones((4, 4)))}, "Crx_sr: a covariance must be Hermitian"),
        ({"Ctx_rd": -np.eye(4)}, "Ctx_rd: a covariance must be positive semidefinite"),
        ({"kappa_s": -40}, "kappa_s: .* not in dB"),
        ({"beta_r": "small"}, "beta_r: must be numeric"),
        ({"phi_s": -40}, "phi_s: .* not in dB"),
        ({"phi_r": np.inf}, "phi_r: contains NaN or infinity"),
        ({"psi_r": (1e-4, 1e-3)}, "psi_r: must be one number"),
        ({"psi_d": (1e-4, 1e-3)}, "psi_d: has 2 values for 1 user"),
        ({"narrow_share": 1.5}, "narrow_share: .* from 0 to 1"),
        ({"noise_r": 0}, "noise_r: must be above 0"),
        ({"power_s": 1j}, "power_s: must be real"),
        ({"noise_d": (1, 2)}, "noise_d: has 2 values for 1 user"),
        ({"streams": 5}, "5 streams need 5 antennas, but the source has 4"),
        ({"streams": 1.5}, "streams: must be whole"),
        ({"user_antennas": (2, 3)}, "user_antennas: sums to 5"),
        ({"user_antennas": (2, 2), "streams": 3}, "user_streams: must sum to 3"),
        ({"user_antennas": (1, 3), "streams": 4}, "user 0 has 1"),
        ({"tx_papr": 0.5}, "tx_papr: .* 1 or more"),
        ({"rx_chain_limit": 1e-5}, "rx_chain_limit: .* no room"),
    ],
)
def test_a_bad_value_is_named(change, message):
    with pytest.raises(ProblemError, match=message):
        replace(paper(), **change)


def test_missing_keys_are_named():
    arrays = paper().to_arrays()
    del arrays["H_rr"], arrays["power_r"]
    with pytest.raises(ProblemError, match="H_rr, power_r: missing"):
        Problem.from_arrays(arrays)


def test_keeps_its_own_read_only_copy():
    H = np.eye(4, dtype=complex)
    problem = replace(paper(), H_sr=H)
    H[0, 0] = 7
    assert problem.H_sr[0, 0] == 1
    assert not problem.H_sr.flags.writeable
