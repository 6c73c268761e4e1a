"""A design that follows channels which have moved, in a few rounds."""

from dataclasses import replace

import numpy as np
import pytest

import fdaf
from fdaf.arrays import complex_normal
from fdaf.designer import warm_start
from fdaf.feasible import within_limits
from fdaf.methods import REGISTRY


def problems(seed, bands=(8,), **limits):
    """Return a problem, and the same after its channels have moved by −20 dB."""
    rng = np.random.default_rng(seed)
    gains = {"H_sr": 0.03, "H_rd": 0.03, "H_sd": 0.003, "H_rr": 0.2}
    H = {key: gain * complex_normal(rng, *bands, 2, 2) for key, gain in gains.items()}
    hardware = dict.fromkeys(("kappa_s", "kappa_r", "beta_r", "beta_d"), 1e-4) | {
        "noise_r": 1e-5,
        "noise_d": 1e-5,
    }
    before = fdaf.Problem(**H, **hardware, power_s=1, power_r=1, streams=1, **limits)
    return before, replace(
        before,
        **{key: H[key] + 0.1 * gain * complex_normal(rng, *bands, 2, 2) for key, gain in gains.items()},
    )


@pytest.mark.parametrize("name", [name for name, method in REGISTRY.items() if method.warm_starts])
@pytest.mark.parametrize("bands", [(), (8,)])
def test_four_rounds_come_close_to_the_whole_method(name, bands):
    before, after = problems(1, bands)
    last = fdaf.design(before, name)
    followed, whole = warm_start(after, last, "mse", 4), fdaf.design(after, name, start=last)
    assert (followed.method, followed.started_from, followed.iterations) == (name, "followed", 4)
    assert within_limits(after, followed.evaluation)
    assert followed.evaluation.mse == pytest.approx(whole.evaluation.mse, rel=0.03)


def test_the_rounds_gain_on_the_last_design_and_keep_to_saturation_and_the_objective():
    before, after = problems(2, tx_chain_limit=0.3)
    last = fdaf.design(before, "direct", objective="rate")
    followed = warm_start(after, last, "rate", 4)
    assert within_limits(after, followed.evaluation)
    assert followed.evaluation.rate > fdaf.Design.of(after, last.F, last.G).evaluation.rate
    assert followed.evaluation.rate == pytest.approx(
        fdaf.design(after, "direct", objective="rate").evaluation.rate, rel=0.01
    )
