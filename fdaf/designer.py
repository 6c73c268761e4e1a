"""Design F, G and C by any method."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fdaf.errors import ProblemError
from fdaf.links import two_slots
from fdaf.methods import SIMPLIFIED, check
from fdaf.model import per_slot
from fdaf.problem import Problem
from fdaf.result import Design, Solution
from fdaf.solvers import baselines, direct
from fdaf.solvers.pdd import loops
from fdaf.solvers.pdd.joint import JointSteps
from fdaf.solvers.pdd.lifted import Lifted
from fdaf.solvers.stacked import Stacked
from fdaf.solvers.threads import one_thread


def design(
    problem: Problem,
    method: str = "pdd",
    *,
    objective: str = "mse",
    cold: bool = False,
    start: Design | None = None,
    trace: bool = False,
) -> Design:
    """Return a design that holds every limit under the true model. The same call gives the same design.

    method: one of METHODS. objective: "mse" or "rate".
    cold: start `pdd` from a closed form, or from `start`, without `direct`. `pdd-paper` always does.
    start: an earlier design for arrays of the same sizes, to follow channels that have changed a little.
    trace: record the course of `pdd` or `pdd-paper` in `Design.trace`.

    Raises ProblemError, before any work, if the method cannot design for these sizes.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"problem: must be a Problem, not {type(problem).__name__}; see Problem.from_arrays"
        )
    check(
        method,
        antennas=problem.antennas,
        user_antennas=problem.antennas_per_user,
        user_streams=problem.streams_per_user,
        objective=objective,
    )
    steps: Callable[[Lifted], loops.Steps] = JointSteps
    if method == "pdd-paper":
        from fdaf.solvers.pdd.alternating import BlockSteps

        steps = BlockSteps

    began = time.perf_counter()
    half_duplex = method == "half-duplex"
    problem = two_slots(problem) if half_duplex else problem
    earlier = None if start is None else _earlier(problem, start)

    def solve(stacked: Stacked, goal: str, rival: Solution | None = None) -> Solution:
        if method in ("direct", "half-duplex"):
            return direct.solve(stacked, goal, start=earlier, rival=rival, thorough=half_duplex)
        if method == "pdd-paper":
            starts = loops.cold_starts(stacked, goal, earlier)[:1]
        elif cold:
            starts = loops.cold_starts(stacked, goal, earlier)
        else:
            starts = [direct.solve(stacked, goal, start=earlier, rival=rival, thorough=True)]
        runs = [loops.solve(stacked, goal, first, steps, trace and goal == objective) for first in starts]
        return min(runs, key=lambda run: run.cost(goal))

    def best() -> Solution:
        if method.partition("+")[0] in SIMPLIFIED:
            return baselines.solve(problem, method, objective, earlier)
        for_mse = solve(stacked := Stacked(problem), "mse")
        if objective == "mse":
            return for_mse
        # The MSE design competes, so that a local optimum of the rate can never fall below it.
        for_rate = solve(stacked, "rate", for_mse)
        if for_mse.cost("rate") < for_rate.cost("rate"):
            return replace(for_rate, F=for_mse.F, G=for_mse.G, evaluation=for_mse.evaluation)
        return for_rate

    try:
        with one_thread, np.errstate(all="raise", under="ignore"):
            solution = best()
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise ProblemError(
            f"problem: its signals and noise lie too far apart for {method} to compute in double precision; "
            "check the units of the channels, the powers and the noise"
        ) from error
    return Design(
        F=solution.F,
        G=solution.G,
        C=solution.evaluation.C,
        method=method,
        half_duplex=half_duplex,
        evaluation=per_slot(solution.evaluation) if half_duplex else solution.evaluation,
        stop_reason=solution.stop_reason,
        iterations=solution.iterations,
        seconds=time.perf_counter() - began,
        trace=solution.trace,
    )


def _earlier(problem: Problem, start: Design) -> Solution:
    if not isinstance(start, Design):
        raise ProblemError(f"start: must be a Design that design() returned, not {type(start).__name__}")
    Ns, Mr, Nr = problem.antennas
    if start.F.shape != (Ns, problem.streams) or start.G.shape != (Nr, Mr):
        raise ProblemError(
            f"start: has F {start.F.shape} and G {start.G.shape}, but this design needs "
            f"{(Ns, problem.streams)} and {(Nr, Mr)}; leave start out"
        )
    return Solution(start.F, start.G, start.evaluation, start.stop_reason, 0)
