"""Checks matrices that no solver of ours has vouched for, and brings them within the limits."""

import numpy as np

from fdaf.arrays import Array
from fdaf.equivalents import equivalent
from fdaf.errors import ProblemError
from fdaf.feasible import make_feasible
from fdaf.model import Evaluation, checked, in_scheme
from fdaf.problem import Problem
from fdaf.scheme import Scheme

_LARGEST_ENTRY = 1e30  # the search for the scale squares it twice
_WORTH_SAYING_DB = 0.001  # a design that aims at the limit itself may pass it by rounding


def admit(
    problem: Problem, scheme: Scheme, F: Array, G: Array, C: Array | None
) -> tuple[Array, Array, Evaluation, str]:
    """Return a stable F and G within every limit, their evaluation, and in words how far they were scaled down.

    A given C is scaled up by as much, so that the symbols keep their gain. Raises ProblemError.
    """
    F, G, C = checked(problem, scheme, F, G, C)
    stand_in, relay = equivalent(problem, scheme, G)
    try:
        with np.errstate(all="raise", under="ignore"):
            _check_range(stand_in, F, relay)
            small_F, small_G, _ = make_feasible(stand_in, F, relay)
            shares = {"F": _share(small_F, F), "G": _share(small_G, relay)}
            if scheme is Scheme.NO_RELAY:
                F, shares = small_G @ small_F, {"F": shares["F"] * shares["G"], "G": 1.0}
            else:
                F, G = small_F, small_G
            evaluation = in_scheme(
                problem, scheme, F, G, None if C is None else C / shares["F"] / shares["G"]
            )
            if not np.isfinite(evaluation.mse):
                raise FloatingPointError
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
        raise ProblemError(
            "F, G, C: their entries are too large or too small to compute with in double precision; check their units"
        ) from None
    steps_db = {name: 20 * np.log10(share) for name, share in shares.items()}
    scaled = [f"{name} by {db:.3g} dB" for name, db in steps_db.items() if db < -_WORTH_SAYING_DB]
    return F, G, evaluation, ", ".join(scaled)


def _share(scaled: Array, whole: Array) -> float:
    return float(np.abs(scaled).max() / np.abs(whole).max())


def _check_range(problem: Problem, F: Array, G: Array) -> None:
    for name, matrix in (("F", F), ("G", G)):
        if np.abs(matrix).max() > _LARGEST_ENTRY:
            raise OverflowError
        if not matrix.any():
            raise ProblemError(
                f"{name}: is zero, so nothing would be sent. For a silent relay use the method no-relay"
            )
    if not (G @ problem.H_sr @ F).any():
        raise ProblemError("G: G H_sr F is zero, so the relay would forward no symbol")
