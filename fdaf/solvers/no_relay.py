"""`no-relay`: the best F and C for the direct link alone."""

from dataclasses import replace

import numpy as np

from fdaf.equivalents import one_hop
from fdaf.feasible import MARGIN
from fdaf.methods import FOLLOWED
from fdaf.model import in_scheme, steady_state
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
        hop = one_hop(problem, _FIRST_HOP_NOISE)
        found = direct.design(hop, _in_one_hop(hop, task), thorough=True)
        F, reason, steps = found.G @ found.F, found.stop_reason, found.iterations
    # With one transmitter, more power never does harm.
    F = (
        F
        * np.sqrt((1 - MARGIN) * problem.power_s / problem.tx_factor_s * problem.subbands)
        / np.linalg.norm(F)
    )
    G = np.zeros((*bands, Nr, Mr), complex)
    evaluation = in_scheme(problem, Scheme.NO_RELAY, F, G)
    return Solution(F, G, evaluation, reason, steps, started_from=FOLLOWED if task.rounds else "closed_form")


def _in_one_hop(hop: Problem, task: Task) -> Task:
    """Return the task for the equivalent, whose relay applies the precoder of the warm start."""
    if not (task.rounds and task.earlier):
        return Task(task.objective)
    precoder, amplitude = task.earlier.F, (hop.power_s / hop.streams) ** 0.5
    F = np.broadcast_to(amplitude * np.eye(precoder.shape[-2], hop.streams, dtype=complex), precoder.shape)
    G = precoder @ F.mT / amplitude**2
    return replace(task, earlier=replace(task.earlier, F=F, G=G, evaluation=steady_state(hop, F, G)))
