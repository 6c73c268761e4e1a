"""Algorithm 1: the inner loop lowers the augmented Lagrangian, and the outer loop the violation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from fdaf.arrays import Array
from fdaf.feasible import make_feasible
from fdaf.result import Solution, StopReason, Trace
from fdaf.solvers import search
from fdaf.solvers.limits import PowerLimits
from fdaf.solvers.pdd.lagrangian import Iterate, Lagrangian, PenaltySchedule
from fdaf.solvers.pdd.lifted import Lifted
from fdaf.solvers.reduced import Reduced
from fdaf.solvers.stacked import Stacked

_OUTER_ROUNDS = 60
_SHRINK_RHO = 0.5
_SHRINK_THRESHOLD = 0.7


class Steps(Protocol):
    """An inner step, which never raises the Lagrangian, and the multipliers to begin with."""

    schedule: PenaltySchedule
    multipliers: Array

    def __call__(self, lagrangian: Lagrangian, iterate: Iterate) -> Iterate: ...


def cold_starts(stacked: Stacked, objective: str, earlier: Solution | None) -> list[Solution]:
    """Return feasible designs that nothing has optimised for this problem; the most even one first."""
    reduced, limits = Reduced(stacked, objective), PowerLimits(stacked)
    if earlier is None:
        points = list(search.closed_forms(reduced, limits))
    else:
        points = [reduced.at(limits.restore(search.resumed(stacked, earlier)))]
    designs = (make_feasible(stacked.problem, *reduced.matrices(point)) for point in points)
    return [Solution(*design, StopReason.CONVERGED, 0) for design in designs]


def solve(
    stacked: Stacked, objective: str, start: Solution, steps_for: Callable[[Lifted], Steps], trace: bool
) -> Solution:
    """Run from a feasible start, and return the best of it and of each outer round under the true model.

    A small violation proves nothing about the design, so the iterates' own objective is never reported.
    """
    lifted = Lifted(stacked, objective, start)
    step = steps_for(lifted)
    schedule, x = step.schedule, lifted.start
    lagrangian = Lagrangian(lifted, step.multipliers, schedule.rho * lifted.penalty_scale(x))
    best, rows, steps, threshold = start, [], 0, lifted.error(x) ** 2
    reason = StopReason.ITERATION_LIMIT

    def judged(iterate: Iterate) -> Solution:
        F, G, evaluation = make_feasible(stacked.problem, *lifted.matrices(iterate.x), stacked.network)
        return replace(start, F=F, G=G, evaluation=evaluation)

    def record(iterate: Iterate) -> None:
        if trace:
            mse = judged(iterate).evaluation.mse
            rows.append((iterate.value / lifted.subbands, iterate.violation, lagrangian.rho, mse, outer))

    for outer in range(_OUTER_ROUNDS):  # noqa: B007
        record(iterate := lagrangian.at(x))
        for _ in range(min(schedule.inner_steps, schedule.steps - steps)):
            before, iterate = iterate, step(lagrangian, iterate)
            steps += 1
            record(iterate)
            if settled := before.value - iterate.value <= schedule.tolerance * lifted.scale(iterate.x):
                break
        x = iterate.x
        best = min(best, judged(iterate), key=lambda solution: solution.cost(objective))
        if settled and iterate.violation <= schedule.violation * lifted.error(x) ** 2 + 1e-26:
            reason = StopReason.CONVERGED
            break
        if steps >= schedule.steps:
            break
        if iterate.violation <= threshold:
            lagrangian = replace(lagrangian, multipliers=lagrangian.updated(iterate))
            threshold *= _SHRINK_THRESHOLD
        else:
            lagrangian = replace(lagrangian, rho=_SHRINK_RHO * lagrangian.rho)
    names = ("lagrangian", "violation", "rho", "mse", "outer_round")
    history = (
        Trace(**dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))) if trace else None
    )
    return replace(best, stop_reason=reason, iterations=steps, trace=history)
