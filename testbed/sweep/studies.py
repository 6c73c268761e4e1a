"""What each study computes on one channel draw."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import fdaf
from fdaf.methods import SIMPLIFIED, WITH_RXOPT
from fdaf.paper import draw_problem

KAPPAS_DB = (-60, -50, -40, -30, -20, -10)
NOISES_DBM = (-80, -70, -60, -50, -40, -30, -20, -10)
TRAININGS = (1, 3, 10, 30, 100, 300, 1000)
ANTENNAS = (2, 3, 4, 6, 8)
LEVELS_DB = (-60, -40, -30, -20, -10)  # of κ, a curve for each
PAPER_EVERY = 20  # `pdd-paper` takes about a minute, so it gets one draw in so many

Draw = Callable[..., fdaf.Problem]
"""Returns one draw's problem, with these changes to the paper's setting."""


class Sample(NamedTuple):
    """One draw's value at one place on one curve."""

    quantity: str
    curve: str
    x: int
    value: float


def _methods(quantity: str, values: tuple[int, ...], draw: Draw) -> Iterator[Sample]:
    for x in values:
        problem = draw(**{quantity: x})
        for method in ("pdd", "half-duplex"):
            yield Sample(f"mse_by_{quantity}", method, x, fdaf.design(problem, method).evaluation.mse)
        for plain, trained in zip(SIMPLIFIED, WITH_RXOPT, strict=True):
            design = fdaf.design(problem, plain.name)
            yield Sample(f"mse_by_{quantity}", plain.name, x, design.evaluation.mse)
            # RxOpt keeps F and G, and takes the best C.
            yield Sample(
                f"mse_by_{quantity}", trained.name, x, fdaf.evaluate(problem, design.F, design.G).mse
            )


def _levels(quantity: str, values: tuple[int, ...], draw: Draw) -> Iterator[Sample]:
    for level in LEVELS_DB:
        for x in values:
            design = fdaf.design(draw(kappa_db=level, **{quantity: x}))
            yield Sample(f"mse_by_{quantity}", f"kappa {level} dB", x, design.evaluation.mse)


def _convergence(method: str, draw: Draw) -> Iterator[Sample]:
    """From a cold start. The MSE and the Lagrangian are over the draw's best known MSE, so that draws compare."""
    problem = draw()
    design = fdaf.design(problem, method, cold=True, trace=True)
    trace, best = design.trace, min(design.evaluation.mse, fdaf.design(problem).evaluation.mse)
    assert trace is not None
    for step, value in enumerate(trace.lagrangian[trace.outer_round == 0]):
        yield Sample("lagrangian_by_step", method, step, value / best)
    for count, end in enumerate(np.flatnonzero(np.diff(trace.outer_round, append=-1)), 1):
        yield Sample("mse_by_round", method, count, trace.mse[end] / best)
        yield Sample("violation_by_round", method, count, trace.violation[end])


STUDIES: dict[str, Callable[[Draw], Iterator[Sample]]] = {
    "convergence": partial(_convergence, "pdd"),
    "kappa": partial(_methods, "kappa_db", KAPPAS_DB),
    "noise": partial(_methods, "noise_dbm", NOISES_DBM),
    "training": partial(_levels, "training", TRAININGS),
    "antennas": partial(_levels, "antennas", ANTENNAS),
}


def jobs(names: list[str], draws: int, seed: int) -> list[Callable[[], tuple[int, list[Sample]]]]:
    """Return the jobs, the longest first. Each gives its draw's number and samples."""
    slow = range(draws // PAPER_EVERY if "convergence" in names else 0)
    work: list[Any] = [(partial(_convergence, "pdd-paper"), number) for number in slow]
    work += [(STUDIES[name], number) for name in names for number in range(draws)]
    return [partial(_run, study, seed, number) for study, number in work]


def _run(study: Callable[[Draw], Iterator[Sample]], seed: int, number: int) -> tuple[int, list[Sample]]:
    def draw(**changes: Any) -> fdaf.Problem:
        return draw_problem(np.random.default_rng([seed, number]), **changes)

    return number, [sample._replace(value=float(sample.value)) for sample in study(draw)]
