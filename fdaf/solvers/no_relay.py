"""`no-relay`: the best F and C for the direct link alone."""

import numpy as np

from fdaf.equivalents import one_hop
from fdaf.feasible import MARGIN
from fdaf.model import in_scheme
from fdaf.problem import Problem
from fdaf.result import Solution, StopReason, Task
from fdaf.scheme import Scheme
from fdaf.solvers import direct

_FIRST_HOP_NOISE = 1e-9  # too little to move the optimum, and enough to keep the solver's matrices invertible


def design(problem: Problem, task: Task) -> Solution:
    """Solve the one-hop equivalent by `direct`. Its two matrices together are the source's precoder."""
    (Ns, Mr, Nr), bands = problem.antennas, problem.H_sr.shape[:-2]
    F = np.tile(np.eye(Ns, problem.streams, dtype=complex), (*bands, 1, 1))
    reason, steps = StopReason.CONVERGED, 0
    if problem.H_sd.any():  # otherwise every F is as bad as any other
        found = direct.design(one_hop(problem, _FIRST_HOP_NOISE), Task(task.objective), thorough=True)
        F, reason, steps = found.G @ found.F, found.stop_reason, found.iterations
    # With one transmitter, more power never does harm.
    F = (
        F
        * np.sqrt((1 - MARGIN) * problem.power_s / (1 + problem.kappa_s) * problem.subbands)
        / np.linalg.norm(F)
    )
    G = np.zeros((*bands, Nr, Mr), complex)
    evaluation = in_scheme(problem, Scheme.NO_RELAY, F, G)
    return Solution(F, G, evaluation, reason, steps, started_from="closed_form")
