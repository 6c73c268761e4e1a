"""`Design.of`: whatever a user brings is refused by name, or is safe to transmit."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdaf
from fdaf.arrays import dagger
from fdaf.model import effective_channel
from tests.maths.problems import arbitrary_design, assert_feasible, paper, seeds, uneven

F, G = np.eye(4, 2) / 2, np.eye(4)


@given(seeds, st.floats(-40, 200), st.floats(-40, 200), st.booleans())
def test_any_design_ends_within_the_limits_and_says_how_far_it_was_scaled(seed, F_db, G_db, chains):
    problem = uneven(seed)
    if chains:
        problem = replace(problem, tx_chain_limit=problem.power_r / 5, rx_chain_limit=30 * problem.noise_r)
    given = {
        name: matrix * 10 ** (db / 20)
        for name, matrix, db in zip("FG", arbitrary_design(problem, seed), (F_db, G_db), strict=True)
    }
    design = fdaf.Design.of(problem, **given)
    loads = assert_feasible(problem, design).loads
    said = {part[0]: float(part.split()[2]) for part in design.scaled.split(", ") if part}
    for name, matrix in given.items():
        share = np.linalg.norm(getattr(design, name)) / np.linalg.norm(matrix)
        np.testing.assert_allclose(getattr(design, name), share * matrix)
        assert said.get(name, 0) == pytest.approx(20 * np.log10(share), rel=0.01, abs=0.001)
    assert not said or loads.max() > 0.999


def test_a_design_within_the_limits_is_left_alone():
    ours = fdaf.design(problem := paper(), "unaware")
    theirs = fdaf.Design.of(problem, ours.F, ours.G, ours.C, method="mine")
    assert all(np.array_equal(getattr(ours, name), getattr(theirs, name)) for name in "FGC")
    assert (theirs.evaluation.mse, theirs.scaled) == (ours.evaluation.mse, "")
    assert (theirs.method, theirs.stop_reason) == ("mine", fdaf.StopReason.GIVEN)
    assert fdaf.Design.of(problem, ours.F, ours.G).evaluation.mse < ours.evaluation.mse


def test_a_given_equaliser_keeps_the_symbols_gain():
    problem, C = paper(), np.eye(4, 2)
    design = fdaf.Design.of(problem, 10 * F, 1e3 * G, C)
    assert design.scaled.startswith("F by -17 dB, G by")
    np.testing.assert_allclose(
        dagger(design.C) @ effective_channel(problem, design.F, design.G),
        dagger(C) @ effective_channel(problem, 10 * F, 1e3 * G),
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"F": F.T}, r"F: has shape \(2, 4\), but must be \(4, 2\)"),
        ({"G": G * np.nan}, "G: contains NaN"),
        ({"C": np.ones((4, 3))}, "C: has shape"),
        ({"G": None}, "G: must be numeric"),
        ({"F": 0 * F}, "F: is zero"),
        ({"G": 0 * G}, "G: is zero.*no-relay"),
        ({"G": 1e100 * G}, "too large or too small"),
        ({"C": 1e200 * F}, "too large or too small"),
        ({"method": "PDD"}, "name of a built-in method"),
        ({"method": "../mine"}, "cannot name a method"),
        ({"problem": {}}, "must be a Problem"),
    ],
)
def test_nonsense_is_refused_by_name(change, words):
    with pytest.raises(fdaf.ProblemError, match=words):
        fdaf.Design.of(**{"problem": paper(), "F": F, "G": G} | change)


@pytest.mark.parametrize(
    ("method", "options", "start"),
    [("pdd", {}, "direct"), ("pdd", {"cold": True}, "closed_form"), ("direct", {"start": True}, "previous")],
)
def test_a_design_says_where_its_solver_began(method, options, start):
    problem = paper(antennas=2, streams=1)
    earlier = {"start": fdaf.design(problem, "direct")} if "start" in options else {}
    assert fdaf.design(problem, method, **options | earlier).started_from == start
