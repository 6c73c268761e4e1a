"""Problems for the tests: the reference cases, and random ones in which no size or coefficient repeats."""

from dataclasses import replace

import numpy as np
from hypothesis import strategies as st

from benchmarks.design_reference import full_model
from benchmarks.uneven import uneven as uneven
from fdaf import Problem
from fdaf.arrays import complex_normal
from fdaf.paper import draw_problem
from fdaf.problem import LINKS
from tests.support import reference

CASES = (
    *(f"array{size}" for size in ("1x1", "2x1", "2x2", "4x4", "6x3", "8x2")),
    *(f"kappa-{level}" for level in range(10, 70, 10)),
    *(f"noise-{level}" for level in (25, 55, 70)),
    *("correlated_error", "keyhole", "no_direct_link", "training1", "training1000"),
    *("uneven_arrays", "uneven_hardware", "watts", "wifi0", "wifi1"),
)
seeds = st.integers(0, 2**32 - 1)


def case(name):
    """Return a reference problem, and all of its file's arrays."""
    with np.load(reference("cases", f"{name}.npz")) as file:
        arrays = dict(file)
    return Problem.from_arrays(arrays), arrays


def paper(seed=0, **setting):
    return draw_problem(np.random.default_rng(seed), **setting)


def with_phase_noise(problem, seed, terms=("phi_s", "phi_r", "psi_r", "psi_d")):
    """Give these terms values that all differ, and a share of narrow phase noise of none, all or some."""
    rng = np.random.default_rng([seed, 1])
    sizes = {"psi_d": len(problem.antennas_per_user)}
    levels = {key: 10 ** rng.uniform(-3.5, -1.5, sizes.get(key)) for key in terms}
    return replace(problem, **levels, narrow_share=rng.choice([0, 1, rng.random()]))


def varied(seed):
    """Return an uneven problem with no phase noise, all four terms of it, or some."""
    terms = np.array(["phi_s", "phi_r", "psi_r", "psi_d"])
    chosen = np.random.default_rng([seed, 2]).random(4) < seed % 3 / 2
    return with_phase_noise(uneven(seed), seed, terms[chosen].tolist())


def arbitrary_design(problem, seed, loop_gain=0.5):
    """Return a random F, and a random G with this loop gain."""
    rng, (Ns, Mr, Nr) = np.random.default_rng(seed), problem.antennas
    F, G = complex_normal(rng, Ns, problem.streams), complex_normal(rng, Nr, Mr)
    return F, G * np.sqrt(loop_gain / full_model(problem, F, G).loop_gain)


def in_units(problem, sent_s, sent_r, heard_r, heard_d):
    """Return the same problem, with the powers of each transmitter and receiver multiplied by these factors."""
    sent, heard = {"s": sent_s, "r": sent_r}, {"r": heard_r, "d": heard_d}
    changes = {f"power_{node}": getattr(problem, f"power_{node}") * unit for node, unit in sent.items()}
    changes |= {f"noise_{node}": getattr(problem, f"noise_{node}") * unit for node, unit in heard.items()}
    changes["tx_floor_r"] = problem.tx_floor_r and problem.tx_floor_r * sent_r
    for link in LINKS:
        gain = heard[link[1]] / sent[link[0]]
        changes[f"H_{link}"] = getattr(problem, f"H_{link}") * np.sqrt(gain)
        changes[f"Crx_{link}"] = getattr(problem, f"Crx_{link}") * gain
    return replace(problem, **changes)


def assert_feasible(problem, design):
    """Check stability and every limit with the independent model, and return its figures."""
    truth = full_model(problem, design.F, design.G)
    assert truth.loop_gain < 1
    assert truth.loads.max() <= 1 + 1e-9
    return truth
