"""The simplified designs of earlier work: `direct` on a model that leaves the distortion loop out."""

from dataclasses import replace
from typing import Any

from fdaf.feasible import make_feasible
from fdaf.model import steady_state
from fdaf.problem import LINKS, Problem
from fdaf.result import Solution
from fdaf.solvers import direct
from fdaf.solvers.stacked import Stacked

# The self-interference that the relay is taken to tolerate, and the noise that stands in for what is left
# of it, both in units of the relay's noise.
_DYNAMIC_RANGES = {"dr-low": (1e2, 0.1), "dr-med": (1e4, 1.0), "dr-high": (1e6, 10.0)}


def solve(problem: Problem, method: str, objective: str, start: Solution | None) -> Solution:
    """Design for the simplified model, scale down to the true limits, and evaluate under the true model.

    The destination keeps the C of the simplified design, unless RxOpt gives it the best one.
    """
    name, _, rxopt = method.partition("+")
    tolerated, residual = _DYNAMIC_RANGES.get(name, (None, 0.0))
    perfect: dict[str, Any] = dict.fromkeys(("kappa_s", "kappa_r", "beta_r", "beta_d"), 0.0)
    perfect |= {f"Crx_{link}": None for link in LINKS}
    believed = replace(problem, **perfect, noise_r=(1 + residual) * problem.noise_r, rx_chain_limit=None)
    if problem.rx_chain_limit is not None:
        # The stand-in noise is not really there, so it takes no room in the receive chains.
        room = problem.rx_chain_limit + problem.rx_papr * residual * problem.noise_r * (1 + 1e-6)
        believed = replace(believed, rx_chain_limit=room)
    cap = None if tolerated is None else tolerated * problem.noise_r
    solution = direct.solve(Stacked(believed), objective, start=start, interference=cap, thorough=True)
    F, G, evaluation = make_feasible(problem, solution.F, solution.G)
    if not rxopt:
        evaluation = steady_state(problem, F, G, solution.evaluation.C)
    return replace(solution, F=F, G=G, evaluation=evaluation)
