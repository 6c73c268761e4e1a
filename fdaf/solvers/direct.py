"""`direct`: search the reduced form from many starts at once, then descend from each that may still win."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from fdaf.arrays import Array, dagger
from fdaf.feasible import make_feasible
from fdaf.methods import FOLLOWED
from fdaf.problem import Problem
from fdaf.result import Solution, StopReason, Task
from fdaf.solvers import search
from fdaf.solvers.descent import Descent, descend
from fdaf.solvers.eigen import eigh
from fdaf.solvers.goals import for_objective
from fdaf.solvers.limits import PowerLimits
from fdaf.solvers.reduced import Reduced
from fdaf.solvers.stacked import Stacked


@dataclass(frozen=True)
class _Effort:
    """How many starts and rounds the search has, and how many descents follow it at most.

    margin: a point that is this much worse than the best optimum so far is given up.
    """

    starts: int
    rounds: int
    descents: int
    margin: float


_QUICK = _Effort(starts=6, rounds=12, descents=2, margin=0.01)
_THOROUGH = _Effort(starts=24, rounds=24, descents=8, margin=0.5)
_CAPPED = _Effort(starts=24, rounds=24, descents=2, margin=np.inf)
_USERS = _Effort(starts=48, rounds=24, descents=8, margin=1.0)
_LARGE = _Effort(starts=4, rounds=30, descents=2, margin=0.02)
# Each sub-band has few optima, and their luck averages out, so one good start comes close.
_SUBBANDS = _Effort(starts=1, rounds=12, descents=1, margin=0.0)
_SUBBANDS_THOROUGH = _Effort(starts=5, rounds=20, descents=3, margin=0.1)
# The search herds its points together. With users or chain limits, some descents begin without it.
_UNSEARCHED = _Effort(starts=10, rounds=0, descents=10, margin=np.inf)
# The quick search is trusted if its middle point comes this close to the optimum, and it finds no other.
_AGREEMENT = 0.08
# Covariances that differ by less than this, relatively, lead to the same optimum.
_SAME_BASIN = 0.3
_DISTINCT = 1e-3
# The relay recovers less than this share of a stream that is switched off.
_OFF = 1e-3
# If an earlier design loses more than this in the new problem, it was made for other channels.
_DRIFT = 0.05


def design(problem: Problem, task: Task, thorough: bool = False) -> Solution:
    """The methods `direct` and, on the two-slot problem, `half-duplex`."""
    stacked = Stacked(problem)
    if task.rounds:
        return warm_start(stacked, task)
    return for_objective(
        task.objective,
        lambda goal, rival: solve(stacked, goal, start=task.earlier, rival=rival, thorough=thorough),
    )


def warm_start(stacked: Stacked, task: Task, interference: float | None = None) -> Solution:
    """Move the earlier design towards its optimum in the task's rounds. That always takes about the same time."""
    assert task.earlier
    reduced, limits = Reduced(stacked, task.objective), PowerLimits(stacked, interference)
    start = reduced.at(limits.restore(search.resumed(stacked, task.earlier)))
    if limits.only_balls:
        best = min(
            search.improve(reduced, limits, start.X, task.rounds), start, key=lambda point: float(point.value)
        )
    else:  # the search puts no price on the other limits
        best = descend(reduced, limits, start, False, task.rounds).point
    F, G, evaluation = make_feasible(stacked.problem, *reduced.matrices(best), stacked.network)
    return Solution(F, G, evaluation, StopReason.ITERATION_LIMIT, task.rounds, started_from=FOLLOWED)


def solve(
    stacked: Stacked,
    objective: str,
    *,
    start: Solution | None = None,
    rival: Solution | None = None,
    interference: float | None = None,
    thorough: bool = False,
) -> Solution:
    """Return the best local optimum that is found.

    start: an earlier design, which replaces the search if it still fits. rival: one more start.
    interference: a cap on the self-interference that reaches the relay.
    thorough: search longer and converge further, at several times the cost.
    """
    reduced, limits = Reduced(stacked, objective), PowerLimits(stacked, interference)
    runs, settled = [], False
    for earlier in (start, rival):
        if earlier is not None:
            point = reduced.at(limits.restore(search.resumed(stacked, earlier)))
            runs.append(run := descend(reduced, limits, point, thorough))
            if earlier is start:
                gain = float(point.value) - run.value
                settled = gain < _DRIFT * reduced.scale(run.point) and _all_streams_on(run)
    if not settled:
        runs += _search(reduced, limits, thorough)
    best = _best(runs)
    F, G, evaluation = make_feasible(stacked.problem, *reduced.matrices(best.point), stacked.network)
    return Solution(F, G, evaluation, best.stop_reason, sum(run.iterations for run in runs))


def _search(reduced: Reduced, limits: PowerLimits, thorough: bool) -> list[Descent]:
    """Spend as much effort as the problem turns out to need."""
    if not limits.only_balls:
        relaxed = _best(_search(reduced, limits.balls(), thorough))
        restored = limits.restore(relaxed.point.X)
        if np.allclose(restored, relaxed.point.X, rtol=1e-12, atol=0):
            return [relaxed]
        runs = [descend(reduced, limits, reduced.at(restored), thorough)]
        if not reduced.small:
            return runs
        if limits.only_interference and len(reduced.stacked.columns) == 1:
            runs += _explore(reduced, limits, _CAPPED, thorough)[0]
            if len(runs) > 2 and _agree(reduced, runs):
                return runs
        for effort in (_THOROUGH, _UNSEARCHED):
            runs += _explore(reduced, limits, effort, thorough)[0]
        return runs
    if reduced.stacked.bands:
        if not thorough and len(reduced.stacked.columns) == 1:
            return _explore(reduced, limits, _SUBBANDS, thorough)[0]
        runs = _explore(reduced, limits, _SUBBANDS_THOROUGH, thorough=False)[0]
        return [*runs, descend(reduced, limits, _best(runs).point, thorough)] if thorough else runs
    if not reduced.small:
        return _explore(reduced, limits, _LARGE, thorough)[0]
    if len(reduced.stacked.columns) > 1:
        return [
            run for effort in (_USERS, _UNSEARCHED) for run in _explore(reduced, limits, effort, thorough)[0]
        ]
    runs = []
    if not thorough:
        runs, middle = _explore(reduced, limits, _QUICK, thorough)
        close = middle - runs[0].value < _AGREEMENT * reduced.scale(runs[0].point)
        if close and _agree(reduced, runs) and _all_streams_on(runs[0]):
            return runs
    return runs + _explore(reduced, limits, _THOROUGH, thorough)[0]


def _explore(
    reduced: Reduced, limits: PowerLimits, effort: _Effort, thorough: bool
) -> tuple[list[Descent], float]:
    """Return the descents, and the median value that the search reached."""
    stacked = reduced.stacked
    found = search.improve(reduced, limits, search.starts(reduced, limits, effort.starts), effort.rounds)
    X, values = reduced.aligned(found), found.value.tolist()
    waiting = sorted(range(len(X)), key=values.__getitem__)
    middle = values[waiting[len(X) // 2]]
    runs: list[Descent] = []
    while waiting and len(runs) < effort.descents:
        runs.append(descend(reduced, limits, reduced.at(limits.restore(X[waiting.pop(0)])), thorough))
        best = _best(runs)
        worst = best.value + effort.margin * reduced.scale(best.point)
        if waiting := [start for start in waiting if values[start] < worst]:
            waiting = list(compress(waiting, ~_near(stacked, X[waiting], runs[-1].point.X)))
    return runs, middle


def _best(runs: list[Descent]) -> Descent:
    return min(runs, key=lambda run: run.value)


def _all_streams_on(run: Descent) -> bool:
    """A stream that is switched off has no gradient that would switch it on again, even where that pays."""
    return float(eigh(run.point.S[..., 0, :, :])[0].min()) > _OFF


def _agree(reduced: Reduced, runs: list[Descent]) -> bool:
    values = [run.value for run in runs]
    return max(values) - min(values) < _DISTINCT * reduced.scale(runs[0].point)


def _near(stacked: Stacked, points: Array, optimum: Array) -> Array:
    """Return which of the points send nearly the same covariances, to each user, as the optimum."""
    X = np.concatenate([optimum[None], points])
    parts = [X[..., own] for own in stacked.columns] if len(stacked.columns) > 1 else [X]
    covariances = np.concatenate([part @ dagger(part) for part in parts], axis=-1)
    covariances = covariances.swapaxes(1, -3).reshape(len(X), 2, -1)
    covariances[1:] -= covariances[0]
    sizes = np.vecdot(covariances, covariances).real
    return (sizes[1:] <= _SAME_BASIN**2 * sizes[0]).all(-1)
