"""`pdd-paper`: the paper's alternating block steps, always from a cold start."""

from fdaf.problem import Problem
from fdaf.result import Solution, Task
from fdaf.solvers.goals import for_objective
from fdaf.solvers.pdd import loops
from fdaf.solvers.pdd.alternating import BlockSteps
from fdaf.solvers.stacked import Stacked


def design(problem: Problem, task: Task) -> Solution:
    stacked = Stacked(problem)

    def solve(goal: str, _: Solution | None) -> Solution:
        start = loops.cold_starts(stacked, goal, task.earlier)[0]
        return loops.solve(stacked, goal, start, BlockSteps, task.trace and goal == task.objective)

    return for_objective(task.objective, solve)
