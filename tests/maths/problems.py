"""Problems for the tests: the reference cases, and random ones in which no size or coefficient repeats."""

import numpy as np
from hypothesis import strategies as st

from benchmarks.design_reference import full_model
from fdaf import Problem
from fdaf.arrays import complex_normal, dagger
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


def uneven(seed, users=None):
    """Draw arrays of 1 to 4 antennas, correlated errors, and one or two users with their own hardware."""
    rng = np.random.default_rng(seed)
    user_streams = (1, 1) if (users or rng.integers(1, 3)) == 2 else (rng.integers(1, 3),)
    user_antennas = tuple(d + rng.integers(2) for d in user_streams)
    Ns, Mr, Nr = sum(user_streams) + rng.integers(3, size=3)
    Md = sum(user_antennas)

    def level(low_db, high_db, size=None):
        return 10 ** (rng.uniform(low_db, high_db, size) / 10)

    def covariance(size):
        root = complex_normal(rng, size, size)
        return root @ dagger(root) / size

    arrays = {}
    for link, shape in zip(LINKS, ((Mr, Ns), (Mr, Nr), (Md, Nr), (Md, Ns)), strict=True):
        arrays[f"H_{link}"] = complex_normal(rng, *shape) * np.sqrt(
            level(-10, 0) if link == "rr" else level(-35, -25)
        )
        arrays[f"Crx_{link}"] = level(-60, -45) * covariance(shape[0])
        arrays[f"Ctx_{link}"] = covariance(shape[1])
    return Problem(
        **arrays,
        **{key: level(-45, -15) for key in ("kappa_s", "kappa_r", "beta_r")},
        beta_d=level(-45, -15, len(user_streams)),
        noise_r=level(-50, -35),
        noise_d=level(-50, -35, len(user_streams)),
        power_s=level(-3, 3),
        power_r=level(-3, 3),
        streams=sum(user_streams),
        user_antennas=user_antennas,
        user_streams=user_streams,
        tx_floor_r=level(-55, -45) if seed % 2 else None,
    )


def arbitrary_design(problem, seed, loop_gain=0.5):
    """Return a random F, and a random G with this loop gain."""
    rng, (Ns, Mr, Nr) = np.random.default_rng(seed), problem.antennas
    F, G = complex_normal(rng, Ns, problem.streams), complex_normal(rng, Nr, Mr)
    return F, G * np.sqrt(loop_gain / full_model(problem, F, G).loop_gain)


def assert_feasible(problem, design):
    """Check stability and every limit with the independent model, and return its figures."""
    truth = full_model(problem, design.F, design.G)
    assert truth.loop_gain < 1
    assert truth.loads.max() <= 1 + 1e-9
    return truth
